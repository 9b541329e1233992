"""Blocks of whole subjects, and the Dask graphs that load and reduce them."""
