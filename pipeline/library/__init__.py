"""Training, slates and evaluation in this process, without TFX."""

import os

# TensorFlow's notices about GPUs, and about the end of each pass over the data, would bury the progress.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
