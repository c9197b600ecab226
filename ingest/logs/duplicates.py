"""Finds impressions that agree in everything that is read: user, item, time, reward and the rest."""

import numpy as np
import pyarrow as pa

from ..tables.cells import keep_rows
from ..tables.duck import select
from .settings import LogSettings


def find_duplicates(table: pa.Table) -> np.ndarray:
    """True at each row that equals an earlier one."""
    # Few rows share a hash, which leaves little to compare.
    hashes = select('SELECT hash(item, "time") FROM t', t=table)[0].to_pandas()
    (rows,) = np.nonzero(hashes.duplicated(keep=False).to_numpy())
    is_copy = np.zeros(len(table), bool)
    is_copy[rows] = table.take(rows).to_pandas(use_threads=False).duplicated()
    return is_copy


def handle_duplicates(impressions: pa.Table, options: LogSettings) -> tuple[pa.Table, pa.Table]:
    """The table to use, in the same order, and the surplus copies, whether kept or dropped.

    Copies share a user, so the counts of tables that hold whole users add up to the count of the logs.
    """
    is_copy = find_duplicates(impressions)
    copies = impressions.filter(pa.array(is_copy))
    if options.duplicates == "drop":
        impressions = keep_rows(impressions, ~is_copy)
    return impressions, copies
