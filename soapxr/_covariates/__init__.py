"""Subjects' covariates and their smooth effects, from coding to results."""
