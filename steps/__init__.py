"""The work of each step of a run, free of TFX. The components and the library both call it."""
