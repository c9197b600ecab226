"""Work on a table goes a block of rows at a time, since a copy of a large one is gigabytes."""

from collections.abc import Callable, Iterator

import numpy as np
import tensorflow as tf

ROWS_AT_ONCE = 50_000


def row_blocks(rows: int) -> Iterator[np.ndarray]:
    return (np.arange(start, min(start + ROWS_AT_ONCE, rows)) for start in range(0, rows, ROWS_AT_ONCE))


def rewrite(function: Callable[..., list[tf.Tensor]], *variables: tf.Variable) -> None:
    """`function` is elementwise. It takes the variables' values, and gives new ones for the first of them."""
    shape = variables[0].shape
    if shape.rank < 2 or shape[0] <= ROWS_AT_ONCE:
        for variable, values in zip(variables, function(*map(tf.identity, variables)), strict=False):
            variable.assign(values)
        return
    for rows in row_blocks(shape[0]):
        old = (tf.gather(variable, rows) for variable in variables)
        for variable, values in zip(variables, function(*old), strict=False):
            variable.scatter_update(tf.IndexedSlices(values, rows))


def view_of(tensor: tf.Tensor) -> np.ndarray:
    """Read-only, and with no copy."""
    return np.asarray(memoryview(tensor))


def discard(table: tf.Variable) -> None:
    """Its values are undefined from now on, and it takes no memory until they are written."""
    table.assign(tf.raw_ops.Empty(shape=table.shape, dtype=table.dtype))


def column(table: tf.Variable, number: int) -> np.ndarray:
    return np.concatenate([tf.gather(table, rows)[:, number] for rows in row_blocks(table.shape[0])])


def set_column(table: tf.Variable, number: int, values: np.ndarray) -> None:
    # Indexing the variable would first read all of it.
    tf.raw_ops.ResourceStridedSliceAssign(
        ref=table.handle,
        begin=[0, number],
        end=[len(values), number + 1],
        strides=[1, 1],
        value=values.astype(np.float32)[:, None],
    )


def is_finite(weight: tf.Variable) -> bool:
    if weight.shape.rank < 2:
        return bool(np.isfinite(weight).all())
    return all(np.isfinite(tf.gather(weight, rows)).all() for rows in row_blocks(weight.shape[0]))
