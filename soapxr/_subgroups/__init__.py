"""Subgroups of trajectories: a mixture on a fitted model's scores."""
