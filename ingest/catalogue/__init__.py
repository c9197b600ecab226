"""Reads the catalogue: the items that may be served, and their features."""
