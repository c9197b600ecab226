"""After this, that: a bonus for the items that users went on to straight after the latest reaction.

A vector cannot single out one item among thousands without disturbing the rest, so these are counted.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..segments import owned_ranges, search
from .windows import Past

# The bonus is a rising line of the evidence, which may bend here. One coincidence falls short of the first.
KNOTS = np.array([0, 0.5, 0.75, 1.1, np.inf], np.float32)
BENDS = len(KNOTS) - 1
LEADERS = 8


class FollowerCounts(NamedTuple):
    """Pairs of items' rows, in order of the first."""

    leaders: np.ndarray = np.zeros(0, np.int32)
    followers: np.ndarray = np.zeros(0, np.int32)
    observed: np.ndarray = np.zeros(0, np.float32)
    """How many users gained from the follower straight after the leader."""
    by_chance: np.ndarray = np.zeros(0, np.float32)
    """How many would have, had it done no better there than elsewhere."""
    chances: np.ndarray = np.zeros(0, np.float32)
    """How many had the chance to."""

    def at(self, pairs: np.ndarray) -> "FollowerCounts":
        return FollowerCounts(*(values[pairs] for values in self))


class Led(NamedTuple):
    """Each pair that one of a state's latest likes leads, in order of the states."""

    states: tf.Tensor
    followers: tf.Tensor
    pairs: tf.Tensor
    shares: tf.Tensor


def evidence(counts: Sequence[Any], own: Any = None) -> tf.Tensor:
    """[pairs, BENDS] The log of the lift over a standard deviation more than chance, in pieces.

    A training user's `own` gain is left out. For anyone else a mean one is, since the slopes are learned on
    pairs that were shown once more than their count, and an old recommender shows the good pairs again.
    """
    observed, by_chance, chances = counts[-3:]
    others = tf.nn.relu(observed - (observed / tf.maximum(chances, 1) if own is None else own))
    lift = tf.math.log((others + 1) / (by_chance + tf.sqrt(by_chance) + 1))
    return tf.clip_by_value(lift[:, None] - KNOTS[:-1], 0, np.diff(KNOTS))


class Followers(tf.Module):
    """`earlier` is how much the reactions before the latest page count as leaders. SGD leaves it at 0."""

    def __init__(self, counts: FollowerCounts, slopes: tf.Variable, earlier: tf.Variable) -> None:
        super().__init__()
        self._slopes, self._earlier = slopes, earlier
        # Variables stay out of traced graphs.
        self._leaders, self._followers, *self._counts = (tf.Variable(x, trainable=False) for x in counts)

    def after(self, past: Past) -> Led:
        events, starts, ends = past.reactions
        first, _, page = tf.unstack(starts, axis=1)
        states, likes = owned_ranges(
            tf.where(self._earlier > 0, tf.maximum(first, ends - LEADERS), page), ends
        )
        leaders = tf.gather(tf.where(events.rewards > 0, events.items, -1), likes)
        shares = tf.where(likes < tf.gather(page, states), self._earlier, 1.0)
        owners, pairs = owned_ranges(*(search(self._leaders, leaders, side) for side in ("left", "right")))
        return Led(
            tf.gather(states, owners), tf.gather(self._followers, pairs), pairs, tf.gather(shares, owners)
        )

    def bonuses(self, led: Led, own: tf.Tensor | None = None) -> tf.Tensor:
        found = evidence([tf.gather(values, led.pairs) for values in self._counts], own)
        return led.shares * tf.linalg.matvec(found, self._slopes)
