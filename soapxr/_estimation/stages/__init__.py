"""The stages of a fit. `_estimation/fit.py` runs them in order."""
