"""Adagrad for the embeddings, since it touches only the rows in a batch, and Adam for the rest."""

import tensorflow as tf
import tf_keras as keras

from ..settings import TrainingSettings

# About one impression's squared gradient, so a rare item does not take a full step on its first showing.
INITIAL_ACCUMULATOR = 1.0


class Optimizer:
    """The names of its variables are a stored format."""

    def __init__(
        self, tables: dict[str, tf.Variable], dense: dict[str, tf.Variable], settings: TrainingSettings
    ) -> None:
        adagrad = keras.optimizers.legacy.Adagrad(settings.embedding_learning_rate, INITIAL_ACCUMULATOR)
        adam = keras.optimizers.legacy.Adam(settings.learning_rate)
        self._groups = [(adagrad, list(tables.values())), (adam, list(dense.values()))]
        for optimizer in (adagrad, adam):
            # Reading it makes its variables. A step that made them would be traced twice.
            _ = optimizer.learning_rate
        initial = keras.initializers.Constant(INITIAL_ACCUMULATOR)
        self.accumulators = {
            name: adagrad.add_slot(table, "accumulator", initial) for name, table in tables.items()
        }
        self.moments = {"steps": adam.iterations} | {
            f"{name}_{slot}": adam.add_slot(weight, slot) for name, weight in dense.items() for slot in "mv"
        }

    def apply(self, gradients: list[tf.Tensor]) -> None:
        """Of the tables, and then of the dense weights."""
        rest = iter(gradients)
        for optimizer, weights in self._groups:
            optimizer.apply_gradients([(next(rest), weight) for weight in weights])

    @property
    def variables(self) -> dict[str, tf.Variable]:
        return self.accumulators | self.moments
