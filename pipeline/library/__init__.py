"""Training, slates and evaluation in this process, without TFX."""

import os
import warnings

# TensorFlow's notices about GPUs, and about the end of each pass over the data, would bury the progress.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
# So would those of Google's clients, which Beam imports, about the end of support for this Python.
warnings.filterwarnings("ignore", category=FutureWarning, module=r"google\.")
