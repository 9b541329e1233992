"""Raw cells as ids, numbers and dates."""
