"""The driver's small-matrix algebra: sums in, a better estimate out."""
