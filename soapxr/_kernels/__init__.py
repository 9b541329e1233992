"""Compiled loops over plain arrays. Imported on first use, since Numba is slow to load."""
