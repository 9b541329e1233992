"""The model of one subject, and sums over a block of subjects. Nothing here imports Dask."""
