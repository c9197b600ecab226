"""TFX components, each a thin adapter over the library."""
