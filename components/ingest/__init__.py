"""The Beam job that turns impression logs into trajectories."""
