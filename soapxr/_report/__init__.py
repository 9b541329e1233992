"""The report: one HTML page on whether a fit can be believed."""
