"""Finds impressions that agree in everything that is read: user, item, time, reward and the rest."""

import math

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .settings import LogSettings


def handle_duplicates(impressions: pa.Table, options: LogSettings) -> tuple[pa.Table, int]:
    """The table to use, in the same order, and the count of surplus copies, whether kept or dropped.

    Copies share a user, so the counts of tables that hold whole users add up to the count of the logs.
    """
    if not len(impressions):
        return impressions, 0
    codes = {name: _comparable(impressions[name]) for name in impressions.column_names}
    surplus = pd.DataFrame(codes).duplicated().to_numpy()
    if options.duplicates == "drop" and surplus.any():
        impressions = impressions.filter(pa.array(~surplus))
    return impressions, int(surplus.sum())


def _comparable(column: pa.ChunkedArray) -> np.ndarray:
    if pa.types.is_string(column.type):
        column = pc.index_in(column, value_set=column.unique())
    return np.asarray(column.to_numpy())


class DuplicateTally:
    """The same count for logs that stream past, from a 64-bit hash of each impression."""

    def __init__(self) -> None:
        self._unrewarded: list[np.ndarray] = []
        self._rewarded: list[np.ndarray] = []
        self._rewards: list[np.ndarray] = []

    def add(self, impressions: pa.Table) -> None:
        frame = impressions.to_pandas(strings_to_categorical=True, use_threads=False)
        hashes = pd.util.hash_pandas_object(frame, index=False).to_numpy()
        rewards = frame["reward"].to_numpy()
        self._unrewarded.append(hashes[rewards == 0])
        self._rewarded.append(hashes[rewards != 0])
        self._rewards.append(rewards[rewards != 0])

    def result(self) -> tuple[int, float]:
        """The count of surplus copies, and the sum of the rewards without them. Needs one table added."""
        unrewarded, rewarded, rewards = map(np.concatenate, (self._unrewarded, self._rewarded, self._rewards))
        _, first = np.unique(rewarded, return_index=True)
        unrewarded.sort()
        surplus = len(rewarded) - len(first) + int((unrewarded[1:] == unrewarded[:-1]).sum())
        return surplus, math.fsum(rewards[first])
