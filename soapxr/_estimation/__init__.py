"""The two estimators of one variable, and model selection."""
