"""Model stores and checkpoints, and what only earlier formats need."""
