"""Clicks and other reactions that are logged apart from their impressions, and the join of the two."""
