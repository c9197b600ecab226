"""An amount, such as a price or an age. Bands of equal size need no scale, and no outlier upsets them."""

from typing import ClassVar

import numpy as np
import tensorflow as tf

from ...segments import search
from ..kind import Entries, Kind

BANDS = 16


class Number(Kind):
    IS_NUMERIC: ClassVar[bool] = True

    edges: list[float]
    """The largest value of each band but the last."""

    @classmethod
    def fit(cls, values: np.ndarray, cells: np.ndarray) -> "Number":
        ranks = -(-np.arange(1, BANDS) * len(values) // BANDS) - 1
        return cls(edges=np.sort(values)[ranks].tolist() if len(values) else [0.0])

    def terms(self, entries: Entries) -> tuple[tf.Tensor, tf.Tensor]:
        bands = search(tf.constant(self.edges, tf.float64), entries.values)
        return tf.where(tf.math.is_nan(entries.values), -1, bands), tf.ones_like(bands, tf.float32)
