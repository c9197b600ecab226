"""Finds impressions that agree in everything that is read: user, item, time, reward and the rest."""

import numpy as np
import pandas as pd
import pyarrow as pa

from ..shards import keep_rows
from .settings import LogSettings


def find_duplicates(table: pa.Table) -> np.ndarray:
    """True at each row that equals an earlier one."""
    rows, group = np.arange(len(table)), np.zeros(len(table), np.int64)
    # Few rows share a time and an item, which leaves the other columns little to compare.
    for name in sorted(table.column_names, key=lambda name: (name != "time", name != "item")):
        values = table[name] if len(rows) == len(table) else table[name].take(rows)
        codes = _codes(values)
        group = _codes(pa.chunked_array([group * len(rows) + codes])) if group.any() else codes
        has_twin = np.bincount(group)[group] > 1
        rows, group = rows[has_twin], group[has_twin]
        if not len(rows):
            break
    is_copy = np.zeros(len(table), bool)
    is_copy[rows] = pd.Index(group).duplicated()
    return is_copy


def _codes(values: pa.ChunkedArray) -> np.ndarray:
    """Equal for equal values, and below their count. Sorting numbers is quicker than hashing them."""
    if pa.types.is_integer(values.type) and not values.null_count:
        return np.unique(values.to_numpy(), return_inverse=True)[1]
    return values.combine_chunks().dictionary_encode("encode").indices.to_numpy().astype(np.int64)


def handle_duplicates(impressions: pa.Table, options: LogSettings) -> tuple[pa.Table, pa.Table]:
    """The table to use, in the same order, and the surplus copies, whether kept or dropped.

    Copies share a user, so the counts of tables that hold whole users add up to the count of the logs.
    """
    is_copy = find_duplicates(impressions)
    copies = impressions.filter(pa.array(is_copy))
    if options.duplicates == "drop":
        impressions = keep_rows(impressions, ~is_copy)
    return impressions, copies


def digests_of(impressions: pa.Table) -> pa.Table:
    """A 64-bit hash and the reward of each impression, for logs too large to hold whole."""
    frame = impressions.to_pandas(strings_to_categorical=True, use_threads=False)
    return pa.table(
        {
            "hash": pd.util.hash_pandas_object(frame, index=False).to_numpy(),
            "reward": frame["reward"].to_numpy(),
        }
    )
