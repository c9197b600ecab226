"""Pushed versions: their layout, their manifests, loading and rollback."""
