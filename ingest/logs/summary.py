"""Says what the logs hold and how they were understood, in one streaming pass."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import pyarrow as pa
import pyarrow.compute as pc

from .duplicates import digests_of, handle_duplicates
from .notes import notes_on
from .plan import LogPart, plan_logs
from .reader import read_part
from .rejects import check_rejected_share, describe_rejects
from .settings import ColumnSettings, LogSettings

_EXAMPLES = 5
_NO_REWARD = "Every reward is zero, so there is nothing to learn. Name the right column in columns.reward."
_TOO_MANY_REJECTS = "A run would stop, since more rows are rejected than logs.max_rejected_share allows."


@dataclass(frozen=True)
class LogSummary:
    rows: int  # of impressions, rejected and duplicate ones included
    rejected_rows: int
    duplicate_rows: int  # surplus copies, whether kept or dropped
    users: int  # this and the rest are of the rows that a run would use
    items: int
    reward_sum: float
    first_time: str
    last_time: str
    rejects: list[str]
    columns: dict[str, str]
    notes: list[str]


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
    users, items, digests = _DistinctIds(), _DistinctIds(), []
    used, rewarded, rejected = 0, 0, 0
    span: list[int] = []
    examples: list[str] = []
    for batch in (batch for part in parts for batch in read_part(part)):
        rejected += len(batch.rejects)
        examples += describe_rejects(batch.rejects, _EXAMPLES - len(examples))
        if len(table := batch.impressions):
            used += len(table)
            users.add(table["user"])
            items.add(table["item"])
            digests.append(digests_of(table))
            rewarded += pc.sum(pc.not_equal(table["reward"], 0)).as_py()
            span += pc.min_max(table["time"]).as_py().values()
            span = [min(span), max(span)]
    if not used:
        check_rejected_share(rejected, rejected, examples, options)
    notes = notes_on(columns, rewarded / used) + ([] if rewarded else [_NO_REWARD])
    if rejected / (used + rejected) > options.max_rejected_share:
        notes.append(_TOO_MANY_REJECTS)
    readings = [_describe_columns(part) for part in parts]
    kept, copies = handle_duplicates(pa.concat_tables(digests), options)
    duplicates = len(copies)
    return LogSummary(
        rows=used + rejected,
        rejected_rows=rejected,
        duplicate_rows=duplicates,
        users=users.count(),
        items=items.count(),
        reward_sum=pc.sum(kept["reward"]).as_py(),
        first_time=iso_time(span[0]),
        last_time=iso_time(span[1]),
        rejects=examples,
        columns={role: "; ".join(dict.fromkeys(each[role] for each in readings)) for role in readings[0]},
        notes=notes,
    )


def iso_time(microseconds: int) -> str:
    return (datetime(1970, 1, 1) + timedelta(microseconds=microseconds)).isoformat() + "+00:00"


def _describe_columns(part: LogPart) -> dict[str, str]:
    roles = part.roles

    def named(name: str | None) -> str:
        return f"{name} (from the path)" if name in part.in_path else name or ""

    terms = [named(name) if weight == 1 else f"{weight:g}*{named(name)}" for name, weight in roles.reward]
    comma = " (decimal comma)" if part.decimal == "," else ""
    events = ", ".join(f"{event} = {value:g}" for event, value in roles.reward_values.items())
    reward = " + ".join(terms).replace("+ -", "- ") + comma + (events and f" ({events})")
    has_pages = part.lists.in_text or part.impressions_per_row > 1
    readings = {
        "user": named(roles.user) or f"none: every {'request' if roles.request else 'row'} is its own user",
        "item": named(roles.item) + (" (a list for each page)" if has_pages else ""),
        "timestamp": f"{named(roles.timestamp)} ({part.time.describe()})",
        "reward": reward or "none: every row counts 1",
        "clicked": roles.clicked and f"{roles.clicked} (1 for each item that it lists)",
        "context": ", ".join(map(named, roles.context)),
        "request": named(roles.request),
        "propensity": roles.propensity and named(roles.propensity) + comma,
        "position": named(roles.position) or "the order of each page's list" * has_pages,
    }
    return {role: reading for role, reading in readings.items() if reading}
