"""The fitted model and what it computes."""
