"""Impression discounting (Lee et al. 2014): what was shown and ignored lowers itself, and items like it."""

import tensorflow as tf
import tf_keras as keras

from ..data.vocabulary import UNKNOWN
from .encoder import Embed, direction
from .windows import WINDOWS, Windows


class Ignoring(keras.layers.Layer):
    def __init__(self) -> None:
        super().__init__()
        # Of the direction of those since the last reaction, and then of the item itself in each window.
        self.effects = self.add_weight("effects", [1 + WINDOWS], initializer="zeros", trainable=False)

    def push(self, ignored: Windows, embed: Embed) -> tf.Tensor:
        """[states, width] To be added to the state."""
        return self.effects[0] * directions(ignored._replace(starts=ignored.starts[:, -1:]), embed)[:, 0]

    def discounts(self, ignored: Windows) -> tuple[tf.Tensor, tf.Tensor]:
        """[states, any] Items, padded with UNKNOWN, and what each showing adds to their scores."""
        rows, is_within = showings(ignored)
        return rows, tf.reduce_sum(self.effects[1:, None] * is_within, axis=1)


def directions(ignored: Windows, embed: Embed) -> tf.Tensor:
    """[states, WINDOWS, width]"""
    return direction(ignored.sums(embed(ignored.events.items)))


def showings(ignored: Windows) -> tuple[tf.Tensor, tf.Tensor]:
    """The items [states, any], and whether each is in each window [states, WINDOWS, any]."""
    rows = ignored.padded(ignored.events.items, 0, UNKNOWN)
    places = ignored.ends[:, None, None] + tf.range(-tf.shape(rows)[1], 0)
    return rows, tf.cast(places >= ignored.starts[..., None], tf.float32)
