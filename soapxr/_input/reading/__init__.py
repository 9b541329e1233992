"""The table reader: it opens the sources, plans the passes over them, and builds the cohort."""
