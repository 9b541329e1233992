"""Latent classes of trajectories, which the public interface calls subgroups."""
