"""The paper's experiments, and a simulated service to run them in."""

from .. import models as _models  # noqa: F401  Selects Keras 2 before TensorFlow is imported.
