"""Cohorts cut into blocks of whole subjects, and the Dask graphs over them."""
