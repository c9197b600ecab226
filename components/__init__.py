"""TFX components, each a thin adapter over the library."""

from .. import models as _models  # noqa: F401  Selects Keras 2 before TFX imports TensorFlow.
