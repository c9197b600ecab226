"""The network, its losses and its training loop."""

import os

# TensorFlow Recommenders needs Keras 2, and TensorFlow reads this when it is imported.
os.environ["TF_USE_LEGACY_KERAS"] = "1"
