"""From text to embedding rows, the same way in training and in serving."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import tensorflow as tf

from .kind import Entries, Kind, as_text, kind_of

UNKNOWN = -1
NUMBER = r"[-+]?(\d{1,20}\.?\d{0,30}|\.\d{1,30})([eE][-+]?\d{1,2})?"
# TensorFlow reads no longer text as a number.
LONGEST_NUMBER = 30


class Terms(NamedTuple):
    """Every field is [terms]."""

    owners: tf.Tensor
    rows: tf.Tensor
    weights: tf.Tensor


class FeatureLookup(tf.Module):
    """For columns that share one embedding table."""

    def __init__(self, columns: Mapping[str, pa.Table]) -> None:
        super().__init__()
        self.names, self._kinds = tuple(columns), tuple(map(kind_of, columns.values()))
        firsts = np.cumsum([0, *map(len, columns.values())])
        self._tables = [rows_by_id(x["value"], row) for x, row in zip(columns.values(), firsts, strict=False)]

    def rows(self, values: tf.Tensor) -> tf.Tensor:
        """Text [..., columns] to rows of the same shape, where a cell has one value."""
        if not self.names:
            return tf.zeros(tf.shape(values), tf.int32)[..., :0]
        found = []
        for column, (kind, table) in enumerate(zip(self._kinds, self._tables, strict=True)):
            flat = tf.reshape(cells := values[..., column], [-1])
            entries = Entries(_typed(flat, kind), tf.zeros_like(flat, tf.int32), tf.ones_like(flat, tf.int32))
            found.append(tf.reshape(table.lookup(as_text(kind.terms(entries)[0])), tf.shape(cells)))
        return tf.ensure_shape(tf.stack(found, axis=-1), [*values.shape[:-1], len(found)])

    def terms(self, pairs: tf.Tensor) -> Terms:
        """Of `column=value` texts [owners, any]. A list repeats its column. What is unknown is left out."""
        found = [Terms(tf.zeros([0], tf.int32), tf.zeros([0], tf.int32), tf.zeros([0]))]
        for name, kind, table in zip(self.names, self._kinds, self._tables, strict=True):
            prefix = f"{name}=".encode()
            places = tf.where(tf.strings.substr(pairs, 0, len(prefix)) == prefix)
            owners = tf.cast(places[:, 0], tf.int32)
            values = tf.strings.substr(tf.gather_nd(pairs, places), len(prefix), tf.int32.max - len(prefix))
            if kind.IS_LIST:  # A caller may pass a cell as their table spells it.
                parts = tf.strings.split(tf.strings.regex_replace(values, "[,;]", "|"), "|")
                values, owners = tf.strings.strip(parts.values), tf.gather(owners, parts.value_rowids())
            names, weights = kind.terms(Entries.of(_typed(values, kind), owners))
            rows = table.lookup(as_text(names))
            known = tf.where(rows != UNKNOWN)[:, 0]
            found.append(Terms(*(tf.gather(each, known) for each in (owners, rows, weights))))
        return Terms(*(tf.concat(parts, 0) for parts in zip(*found, strict=True)))


def _typed(text: tf.Tensor, kind: Kind) -> tf.Tensor:
    if not kind.IS_NUMERIC:
        return text
    is_number = tf.strings.regex_full_match(text, NUMBER) & (tf.strings.length(text) <= LONGEST_NUMBER)
    return tf.strings.to_number(tf.where(is_number, text, "nan"), tf.float64)


def rows_by_id(ids: pa.ChunkedArray, first_row: int = 0) -> tf.lookup.StaticHashTable:
    """The arguments `True` and `7.0` arrive as "true" and "7", which a text log may have spelt otherwise."""
    keys = ids.to_pylist()
    rows = dict(zip(keys, range(first_row, first_row + len(keys)), strict=True))
    for key in ids.filter(pc.match_substring_regex(ids, r"(?i)^(true|false|-?\d+\.0)$")).to_pylist():
        rows.setdefault(key.lower().removesuffix(".0"), rows[key])
    return rows_by_key(list(rows), list(rows.values()))


def rows_by_key(keys: list[str], rows: list[int] | None = None) -> tf.lookup.StaticHashTable:
    # Padding is always a key, because TensorFlow refuses an empty table.
    values = np.append(rows or np.arange(len(keys)), UNKNOWN).astype(np.int32)
    return tf.lookup.StaticHashTable(tf.lookup.KeyValueTensorInitializer([*keys, ""], values), UNKNOWN)
