"""Ranking metrics, off-policy estimates, the gate and the report."""

from .. import models as _models  # noqa: F401  Selects Keras 2 before TensorFlow is imported.
