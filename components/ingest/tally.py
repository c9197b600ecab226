"""Counts of the written trajectories, which add up across buckets."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .timeline import Timeline, context_columns


@dataclass(frozen=True)
class Tally:
    totals: Counter[str]
    values: list[pa.Table]
    """The counts of the items, and then of each context column's values."""

    @classmethod
    def of(cls, timeline: Timeline, in_training: np.ndarray, totals: Counter[str]) -> "Tally":
        weights = {"impressions": in_training.astype(np.int64), "reward": timeline.reward * in_training}
        columns = [timeline.table["item"], *context_columns(timeline.table)]
        return cls(totals, [_sum_by_value(pa.table({"value": column, **weights})) for column in columns])

    def ranked_values(self) -> list[pa.Table]:
        """Most shown first. An empty context is unknown, so it is no value."""
        order = [("impressions", "descending"), ("value", "ascending")]
        return [table.filter(pc.not_equal(table["value"], "")).sort_by(order) for table in self.values]


def add_tallies(tallies: Iterable[Tally]) -> Tally:
    totals: Counter[str] = Counter()
    values: list[pa.Table] = []
    for tally in tallies:
        totals.update(tally.totals)
        if values and tally.values:
            values = [
                _sum_by_value(pa.concat_tables(pair)) for pair in zip(values, tally.values, strict=True)
            ]
        else:
            values = values or tally.values
    return Tally(totals, values)


def _sum_by_value(table: pa.Table) -> pa.Table:
    sums = table.group_by("value").aggregate([("impressions", "sum"), ("reward", "sum")])
    return sums.select(["value", "impressions_sum", "reward_sum"]).rename_columns(table.column_names)
