"""A list of numbers, such as a text's embedding. It is centred, and given a mean square length of 1."""

from typing import ClassVar

import numpy as np
import tensorflow as tf

from ..kind import Entries, Kind


class Vector(Kind):
    IS_LIST: ClassVar[bool] = True
    IS_NUMERIC: ClassVar[bool] = True

    centre: list[float]
    scale: float

    @classmethod
    def fit(cls, values: np.ndarray, cells: np.ndarray) -> "Vector":
        if not len(values):
            return cls(centre=[0.0], scale=1.0)
        sizes = np.bincount(cells)
        width = np.bincount(sizes[sizes > 0]).argmax()
        vectors = values[sizes[cells] == width].reshape(-1, width)
        centre = vectors.mean(axis=0, dtype=np.float64)
        return cls(centre=centre.tolist(), scale=float(np.sqrt(vectors.var(axis=0).sum())) or 1.0)

    def terms(self, entries: Entries) -> tuple[tf.Tensor, tf.Tensor]:
        """One of another length counts as missing."""
        width = len(self.centre)
        centre = tf.gather(tf.constant(self.centre, tf.float64), tf.minimum(entries.places, width - 1))
        weights = tf.cast((entries.values - centre) / self.scale, tf.float32)
        return entries.places, tf.where((entries.sizes == width) & tf.math.is_finite(weights), weights, 0.0)
