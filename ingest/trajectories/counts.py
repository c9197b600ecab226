"""Counts of the written trajectories, which add up across buckets."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .splits import EXPIRED
from .timeline import Timeline, context_columns

# Each sum hashes the whole vocabulary again, so it waits until there is much to add.
ROWS_BETWEEN_SUMS = 4_000_000
SAMPLED_USERS = 100_000


@dataclass(frozen=True)
class Counts:
    totals: Counter[str]
    values: list[pa.Table]
    """The counts of the items, of each context column's values, and last of our versions' items."""
    attributes: list[pa.Table] = field(default_factory=list)
    """The `hash` and the `attributes` of a sample of the training users who have any."""

    @classmethod
    def of(
        cls,
        timeline: Timeline,
        assigned: np.ndarray,
        freshness: np.ndarray,
        since: int | None,
        totals: Counter[str],
    ) -> "Counts":
        """`assigned` is each impression's split. Those after `since` are recent."""
        in_training, in_window = assigned == 0, assigned != EXPIRED
        weights = {"impressions": in_training.astype(np.int64), "reward": timeline.reward * in_training}
        # Multiples of 2⁻²⁰ add up exactly, so the order of the buckets changes nothing.
        weights["trend"] = np.round(freshness * 2**20) / 2**20 * in_training
        is_recent = since is not None and timeline.page_time > since
        for span, inside in {"window": in_window, "recent": in_window & is_recent}.items():
            weights[span] = inside.astype(np.int64)
            totals.update(_sums(span, timeline, inside))
            if since is not None:
                weights[f"{span}_rewarded"] = weights[span] * (timeline.reward > 0)
        for version in np.unique(timeline.version[in_window & (timeline.version > 0)]):
            totals.update(_sums(f"version.{version}", timeline, in_window & (timeline.version == version)))
        columns = [timeline.table["item"], *context_columns(timeline.table)]
        tables = (pa.table({"value": column, **weights}).filter(in_window) for column in columns)
        return cls(totals, list(map(_sum_by_value, [*tables, _served(timeline, in_window)])))

    def ranked_values(self) -> list[pa.Table]:
        """Most shown first. An empty context is unknown, so it is no value."""
        order = [("impressions", "descending"), ("value", "ascending")]
        return [table.filter(pc.not_equal(table["value"], "")).sort_by(order) for table in self.values[:-1]]

    def served_by(self, version: int) -> pa.Table:
        """The items that one of our versions showed in the window."""
        served = self.values[-1].filter(pc.starts_with(self.values[-1]["value"], prefix := f"{version} "))
        return served.set_column(0, "value", pc.utf8_replace_slice(served["value"], 0, len(prefix), ""))


def _served(timeline: Timeline, in_window: np.ndarray) -> pa.Table:
    (rows,) = np.nonzero(in_window & (timeline.version > 0))
    versions = pa.array(timeline.version[rows]).cast(pa.string())
    return pa.table(
        {
            "value": pc.binary_join_element_wise(versions, timeline.table["item"].take(rows), " "),
            "window": np.ones(len(rows), np.int64),
            "window_rewarded": (timeline.reward[rows] > 0).astype(np.int64),
        }
    )


def _sums(span: str, timeline: Timeline, rows: np.ndarray) -> dict[str, Any]:
    rewards = timeline.reward[rows]
    earned, shown = (np.bincount(timeline.user[rows], weights) for weights in (rewards, None))
    sums = {"impressions": len(rewards), "reward_sum": rewards.sum(), "reward_squares": rewards @ rewards}
    sums |= {
        "users": np.count_nonzero(shown),
        "rr": earned @ earned,
        "rn": earned @ shown,
        "nn": shown @ shown,
    }
    return {f"{span}.{name}": value for name, value in sums.items()}


def add_counts(counts: Iterable[Counts]) -> Counts:
    totals: Counter[str] = Counter()
    pending: list[list[pa.Table]] = []
    attributes: list[pa.Table] = []
    for each in counts:
        totals.update(each.totals)
        if each.attributes:
            attributes = [pa.concat_tables(attributes + each.attributes).sort_by("hash")[:SAMPLED_USERS]]
        if each.values:
            pending.append(each.values)
        if sum(len(values[0]) for values in pending[1:]) > ROWS_BETWEEN_SUMS:
            pending = [_add_values(pending)]
    return Counts(totals, _add_values(pending), attributes)


def _add_values(pending: list[list[pa.Table]]) -> list[pa.Table]:
    if len(pending) == 1:
        return pending[0]
    return [_sum_by_value(pa.concat_tables(tables)) for tables in zip(*pending, strict=True)]


def _sum_by_value(table: pa.Table) -> pa.Table:
    if not len(table):  # Arrow may ask for gigabytes to group no rows.
        return table
    names = table.column_names[1:]
    sums = table.group_by("value").aggregate([(name, "sum") for name in names])
    return sums.select(["value", *(f"{name}_sum" for name in names)]).rename_columns(table.column_names)
