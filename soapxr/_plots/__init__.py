"""Plots of cohorts and models."""
