"""Adagrad for the embeddings, since it touches only the rows in a batch, and Adam for the rest."""

import tensorflow as tf
import tf_keras as keras

from ..settings import TrainingSettings

# About one impression's squared gradient, so a rare item does not take a full step on its first showing.
INITIAL_ACCUMULATOR = 1.0


class Optimizer:
    """A table's row is a vector of `width`, and then any biases. The variables' names are a stored format."""

    def __init__(
        self,
        tables: dict[str, tf.Variable],
        dense: dict[str, tf.Variable],
        settings: TrainingSettings,
        width: int,
    ) -> None:
        self._tables, self._dense, self.width = tables, list(dense.values()), width
        self._rate, self._adam = (
            settings.embedding_learning_rate,
            keras.optimizers.legacy.Adam(settings.learning_rate),
        )
        # Reading it makes its variables. A step that made them would be traced twice.
        _ = self._adam.learning_rate
        self.accumulators = {
            name: tf.Variable(tf.fill([table.shape[0], table.shape[1] - width + 1], INITIAL_ACCUMULATOR))
            for name, table in tables.items()
        }
        self.moments = {"steps": self._adam.iterations} | {
            f"{name}_{slot}": self._adam.add_slot(weight, slot)
            for name, weight in dense.items()
            for slot in "mv"
        }

    def apply(self, gradients: list[tf.Tensor]) -> None:
        """Of the tables, and then of the dense weights."""
        rest = iter(gradients)
        for name, table in self._tables.items():
            self._adagrad(table, self.accumulators[name], summed_by_row(next(rest)))
        self._adam.apply_gradients(zip(rest, self._dense, strict=True))

    @property
    def variables(self) -> dict[str, tf.Variable]:
        return self.accumulators | self.moments

    def _adagrad(self, table: tf.Variable, accumulator: tf.Variable, gradient: tf.IndexedSlices) -> None:
        rows, values = gradient.indices, gradient.values
        totals = tf.gather(accumulator, rows) + row_wise(tf.square(values), self.width)
        accumulator.scatter_update(tf.IndexedSlices(totals, rows))
        rates = self._rate * tf.math.rsqrt(totals) @ tf.transpose(_groups(table.shape[1], self.width))
        table.scatter_sub(tf.IndexedSlices(values * rates, rows))


def row_wise(squares: tf.Tensor, width: int) -> tf.Tensor:
    """One mean for a row's vector, which saves a copy of each table, and then each bias's own value."""
    groups = _groups(squares.shape[1], width)
    return squares @ (groups / tf.reduce_sum(groups, axis=0))


def _groups(columns: int, width: int) -> tf.Tensor:
    """[columns, sums] Which of a row's sums each entry has. Those of the vector share the first."""
    return tf.one_hot(tf.nn.relu(tf.range(columns) - width + 1), columns - width + 1)


def summed_by_row(gradient: tf.Tensor | tf.IndexedSlices) -> tf.IndexedSlices:
    if not isinstance(gradient, tf.IndexedSlices):
        return tf.IndexedSlices(gradient, tf.range(gradient.shape[0]))
    rows, place = tf.unique(gradient.indices)
    return tf.IndexedSlices(
        tf.math.unsorted_segment_sum(gradient.values, place, tf.size(rows)), rows, gradient.dense_shape
    )
