"""Adagrad for the embeddings, since it touches only the rows in a batch, and Adam for the rest."""

import tensorflow as tf
import tensorflow_recommenders as tfrs
import tf_keras as keras

from ..settings import TrainingSettings
from .learner import Learner

# About one impression's squared gradient, so a rare item does not take a full step on its first showing.
INITIAL_ACCUMULATOR = 1.0


class Optimizer:
    """Making one compiles the learner with it. The names of its variables are a stored format."""

    def __init__(self, learner: Learner, settings: TrainingSettings) -> None:
        tables, dense = learner.tables, learner.dense
        adagrad = keras.optimizers.legacy.Adagrad(settings.embedding_learning_rate, INITIAL_ACCUMULATOR)
        adam = keras.optimizers.legacy.Adam(settings.learning_rate)
        learner.compile(
            optimizer=tfrs.experimental.optimizers.CompositeOptimizer(
                [(adagrad, lambda: list(tables.values())), (adam, lambda: list(dense.values()))]
            )
        )
        initial = keras.initializers.Constant(INITIAL_ACCUMULATOR)
        self.accumulators = {
            name: adagrad.add_slot(table, "accumulator", initial) for name, table in tables.items()
        }
        self.moments = {"steps": adam.iterations} | {
            f"{name}_{slot}": adam.add_slot(weight, slot) for name, weight in dense.items() for slot in "mv"
        }

    @property
    def variables(self) -> dict[str, tf.Variable]:
        return self.accumulators | self.moments
