"""The ragged cohort as an xarray dataset."""
