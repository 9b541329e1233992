"""The public readers that serve any table."""
