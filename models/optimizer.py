"""Adagrad for the embeddings, since it touches only the rows in a batch, and Adam for the cell."""

import tensorflow as tf
import tensorflow_recommenders as tfrs
import tf_keras as keras

from .checkpoint import cell_weights, embedding_tables
from .policy import DualHeadModel
from .settings import TrainingSettings

# About one impression's squared gradient, so a rare item does not take a full step on its first showing.
INITIAL_ACCUMULATOR = 1.0
# What a warm start keeps: Adagrad's steps only shrink, and a model must go on learning for months.
ACCUMULATOR_MEMORY = 0.25


class Optimizer:
    """Making one compiles the model with it. The names of its variables are a stored format."""

    def __init__(self, model: DualHeadModel, settings: TrainingSettings) -> None:
        tables, cell = embedding_tables(model), cell_weights(model)
        adagrad = keras.optimizers.legacy.Adagrad(settings.embedding_learning_rate, INITIAL_ACCUMULATOR)
        adam = keras.optimizers.legacy.Adam(settings.learning_rate)
        model.compile(
            optimizer=tfrs.experimental.optimizers.CompositeOptimizer(
                [(adagrad, lambda: list(tables.values())), (adam, lambda: list(cell.values()))]
            )
        )
        initial = keras.initializers.Constant(INITIAL_ACCUMULATOR)
        self.accumulators = {
            name: adagrad.add_slot(table, "accumulator", initial) for name, table in tables.items()
        }
        self.moments = {"steps": adam.iterations} | {
            f"{name}_{slot}": adam.add_slot(weight, slot) for name, weight in cell.items() for slot in "mv"
        }

    @property
    def variables(self) -> dict[str, tf.Variable]:
        return self.accumulators | self.moments

    def save(self, folder: str) -> None:
        tf.train.Checkpoint(**self.variables).write(f"{folder}/state")

    def restore(self, folder: str) -> None:
        tf.train.Checkpoint(**self.variables).read(f"{folder}/state").assert_consumed()
