"""A joint model of the curves and the time to an event, from its outcome to its results."""
