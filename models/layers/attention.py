"""The chance that an impression gets a fair look: less low on a page, and less for an item that has aged.

Both factors multiply the chance of a reaction. Position is left out in serving. Ageing is exponential, so the
order of the items is the same at any later time, and one index serves until the next run.
"""

import numpy as np
import tensorflow as tf

from ..priors.lifetimes import Lifetimes

# Band 0 is for an unknown position. Past 16, neighbours share a band.
POSITION_EDGES = [*range(17), *np.rint(16 * 2 ** (np.arange(1, 25) / 4)).astype(int).tolist()]
BANDS = len(POSITION_EDGES) + 1
# Adam moves a number by its learning rate at most, which is too slow for these.
SPEED = 4.0
# Items are remembered long after they go stale, and their scores must not swamp a quantised index.
MIN_LOG_FRESHNESS = -20.0


def position_bands(positions: np.ndarray) -> np.ndarray:
    return np.digitize(positions, POSITION_EDGES)


class PositionBias(tf.Module):
    def __init__(self, log_attention: np.ndarray) -> None:
        super().__init__()
        self.raw = tf.Variable(log_attention / SPEED, constraint=lambda values: tf.minimum(values, 0.0))

    def __call__(self, positions: tf.Tensor) -> tf.Tensor:
        """The log of each position's attention."""
        bands = tf.raw_ops.Bucketize(input=positions, boundaries=POSITION_EDGES)
        # A dense gradient, since a constrained weight cannot take a sparse one.
        return SPEED * tf.linalg.matvec(tf.one_hot(bands, self.raw.shape[0]), self.raw)


class Ageing(tf.Module):
    """Ages are in units of `scale` milliseconds, so that the rate is learned alike over hours and years."""

    def __init__(self, lifetimes: Lifetimes, scale: float) -> None:
        super().__init__()
        self.raw = tf.Variable(0.0, constraint=tf.nn.relu)
        self.scale, self._end = scale, lifetimes.end
        self._final_ages = tf.Variable(
            ((lifetimes.end - lifetimes.born) / scale).astype("f4"), trainable=False
        )

    def start_at(self, rate: float) -> None:
        self.raw.assign(rate / SPEED)

    @property
    def rate(self) -> tf.Tensor:
        return SPEED * self.raw

    def __call__(self, rows: tf.Tensor, times: tf.Tensor | None = None) -> tf.Tensor:
        """The log of what is left of each item's appeal: at `times`, or else at the end of the logs."""
        ages = tf.gather(self._final_ages, rows)
        if times is not None:
            ages = tf.nn.relu(ages - tf.nn.relu(tf.cast(self._end - times, tf.float32)) / self.scale)
        return tf.maximum(-self.rate * ages, MIN_LOG_FRESHNESS)
