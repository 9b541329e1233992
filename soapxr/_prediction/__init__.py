"""Subjects' curves, bands, scores and draws, in the user's units."""
