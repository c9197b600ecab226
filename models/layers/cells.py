"""What reads a history in order. A new kind of cell needs only this interface."""

from typing import Protocol

import tensorflow as tf
import tf_keras as keras

from ..settings import ModelSettings
from .cfn import CFN
from .windows import Past


class Cell(Protocol):
    weights: list[tf.Variable]

    def states(self, inputs: tf.Tensor, past: Past) -> tf.Tensor:
        """The reactions' inputs [events, width] to [states, width], from s₀ = 0."""

    def last(self, inputs: tf.Tensor, past: Past) -> tf.Tensor:
        """The same, for a served graph, where each record has one state."""


class KerasCell(keras.layers.Layer):
    def __init__(self, kind: type[keras.layers.RNN], width: int) -> None:
        super().__init__()
        self._layer = kind(width, return_sequences=True)
        self._layer.build(tf.TensorShape([None, None, width]))

    def states(self, inputs: tf.Tensor, past: Past) -> tf.Tensor:
        starts, lengths = past.sequences()
        # One step too many, since Keras cannot run for none. What lies past a sequence's end is not used.
        places = tf.minimum(starts[:, None] + tf.range(tf.reduce_max(lengths) + 1), tf.shape(inputs)[0])
        states = self._layer(tf.gather(tf.pad(inputs, [[0, 1], [0, 0]]), places))
        steps = past.reactions.ends - past.reactions.starts[:, 0]
        return tf.gather_nd(tf.pad(states, [[0, 0], [1, 0], [0, 0]]), tf.stack([past.records, steps], 1))

    last = states


def new_cell(settings: ModelSettings) -> Cell:
    if settings.cell == "cfn":
        return CFN(settings.dimensions, settings.tied)
    return KerasCell({"gru": keras.layers.GRU, "lstm": keras.layers.LSTM}[settings.cell], settings.dimensions)
