"""Several variables in one model, from their cross-covariances to results."""
