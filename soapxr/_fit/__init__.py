"""The fit: choices on a sample, then passes over everyone."""
