"""Checks of the assumptions whose failure biases a fit, and which it cannot correct."""
