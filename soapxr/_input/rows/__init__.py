"""Typed rows validated, accounted for and sorted into a cohort."""
