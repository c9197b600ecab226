"""The reading of a live A/B test."""
