"""Files, tables and other shapes of data, turned into cohorts."""
