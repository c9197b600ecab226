"""Puts a whole column through its kind of feature."""

import numpy as np
import pyarrow as pa
import tensorflow as tf

from ...models.blocks import ROWS_AT_ONCE
from ...models.features.kind import Entries, Kind, as_text, kind_named
from .cells import entries_of


def fitted(values: pa.Array, name: str, where: str) -> tuple[Kind, np.ndarray, np.ndarray]:
    """The kind of that `name`, and the row and the value of each entry. `where` is for errors."""
    kind = kind_named(name)
    rows, entries = entries_of(values, kind.IS_LIST, kind.IS_NUMERIC, where)
    return kind.fit(entries, rows), rows, entries


def terms_of(kind: Kind, rows: np.ndarray, entries: np.ndarray) -> tuple[tf.Tensor, np.ndarray]:
    values = tf.constant(entries.astype(np.float64)) if kind.IS_NUMERIC else tf.constant(entries, tf.string)
    names, weights = kind.terms(Entries.of(values, tf.constant(rows, tf.int64)))
    return names, weights.numpy()


def names_of(kind: Kind, rows: np.ndarray, entries: np.ndarray) -> pa.Array:
    return pa.array(as_text(terms_of(kind, rows, entries)[0]).numpy(), pa.binary()).cast(pa.string())


def vectors_of(kind: Kind, rows: np.ndarray, entries: np.ndarray, count: int) -> np.ndarray:
    """[count, width] For lists of numbers of one length, which are too many to name one by one."""
    width = np.bincount(rows, minlength=1).max()
    vectors = np.zeros((count, width), np.float32)
    for start in range(0, len(rows), step := max(width, 1) * ROWS_AT_ONCE):
        part = slice(start, start + step)
        vectors[rows[part][::width]] = terms_of(kind, rows[part], entries[part])[1].reshape(-1, width)
    return vectors
