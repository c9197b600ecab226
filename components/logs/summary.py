"""Says what the logs hold and how they were understood, in one streaming pass."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import pyarrow as pa
import pyarrow.compute as pc

from .plan import LogPart, plan_logs
from .reader import read_part
from .rejects import check_rejected_share, describe_rejects
from .settings import ColumnSettings, LogSettings

_EXAMPLES = 5


@dataclass(frozen=True)
class LogSummary:
    rows: int  # rejected ones included; the figures after the next are of the rows used
    rejected_rows: int
    users: int
    items: int
    reward_sum: float
    first_time: str
    last_time: str
    rejects: list[str]
    columns: dict[str, str]


class _DistinctIds:
    """An exact count, in memory that grows with the distinct ids rather than with the rows."""

    def __init__(self) -> None:
        self._chunks = [pa.array([], pa.large_string())]

    def add(self, ids: pa.ChunkedArray) -> None:
        self._chunks.append(ids.unique().cast(pa.large_string()))
        # Merging only after doubling keeps the total work linear.
        if sum(map(len, self._chunks)) > 2 * len(self._chunks[0]):
            self.count()

    def count(self) -> int:
        self._chunks = [pa.chunked_array(self._chunks).unique()]
        return len(self._chunks[0])


def inspect_logs(patterns: Sequence[str], columns: ColumnSettings, options: LogSettings) -> LogSummary:
    """Reports rejects whatever their share, and fails only if no row is usable."""
    parts = plan_logs(patterns, columns, options)
    users, items = _DistinctIds(), _DistinctIds()
    used, rejected, reward_sum = 0, 0, 0.0
    span: list[int] = []
    examples: list[str] = []
    for batch in (batch for part in parts for batch in read_part(part)):
        rejected += len(batch.rejects)
        examples += describe_rejects(batch.rejects, _EXAMPLES - len(examples))
        if len(table := batch.impressions):
            used += len(table)
            users.add(table["user"])
            items.add(table["item"])
            reward_sum += pc.sum(table["reward"]).as_py()
            span += pc.min_max(table["time"]).as_py().values()
            span = [min(span), max(span)]
    if not used:
        check_rejected_share(rejected, rejected, examples, options)
    readings = [_describe_columns(part) for part in parts]
    return LogSummary(
        rows=used + rejected,
        rejected_rows=rejected,
        users=users.count(),
        items=items.count(),
        reward_sum=reward_sum,
        first_time=iso_time(span[0]),
        last_time=iso_time(span[1]),
        rejects=examples,
        columns={role: "; ".join(dict.fromkeys(each[role] for each in readings)) for role in readings[0]},
    )


def iso_time(microseconds: int) -> str:
    return (datetime(1970, 1, 1) + timedelta(microseconds=microseconds)).isoformat() + "+00:00"


def _describe_columns(part: LogPart) -> dict[str, str]:
    roles = part.roles
    terms = [name if weight == 1 else f"{weight:g}*{name}" for name, weight in roles.reward]
    comma = " (decimal comma)" if part.decimal == "," else ""
    readings = {
        "user": roles.user or f"none: every {'request' if roles.request else 'row'} is its own user",
        "item": roles.item,
        "timestamp": f"{roles.timestamp} ({part.time.describe()})",
        "reward": " + ".join(terms).replace("+ -", "- ") + comma if terms else "none: every row counts 1",
        "context": ", ".join(roles.context),
        "request": roles.request,
        "propensity": roles.propensity and roles.propensity + comma,
    }
    return {role: reading for role, reading in readings.items() if reading}
