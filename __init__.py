"""Top-K off-policy REINFORCE candidate generation."""

import os

# TFX and TensorFlow Recommenders need Keras 2, and TensorFlow reads this when it is imported.
os.environ["TF_USE_LEGACY_KERAS"] = "1"
# TensorFlow leaves oneDNN off on older processors, and then maps fresh pages for every large array of a step.
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")
