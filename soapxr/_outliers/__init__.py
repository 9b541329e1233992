"""Outliers and other rows that a fit excludes, from detection to notes."""
