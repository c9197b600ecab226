"""Ranking metrics, off-policy estimates, the gate and the report."""
