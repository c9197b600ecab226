"""Retrieval indexes side by side: recall against speed, build time and size."""
