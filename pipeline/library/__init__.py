"""Training, slates and evaluation in this process, without TFX."""
