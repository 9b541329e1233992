"""Scans of many variants for effects on trajectories: see docs/methods/scans.md."""
