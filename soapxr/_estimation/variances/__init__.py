"""Variances beyond the one covariance of the fit: see docs/methods/variances.md."""
