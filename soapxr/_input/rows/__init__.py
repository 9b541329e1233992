"""Typed rows screened, accounted for and sorted into a cohort."""
