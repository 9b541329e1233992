"""What every fit shares: its sample, its passes, damping, stopping, progress and checkpoints."""
