"""Says what the logs hold and how they were understood. It keeps a few bytes of each row."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...common.errors import InputError
from ..feedback.bucketed import join_by_user
from ..feedback.delays import Delays
from ..feedback.notes import JOIN_COUNTS, no_impressions, no_reactions, notes_on_join, notes_on_stream
from ..feedback.settings import NO_FEEDBACK, FeedbackSettings
from ..feedback.streams import StreamSample
from .distinct import DistinctIds, UserCounts
from .duplicates import digests_of, handle_duplicates
from .files import find_inputs
from .notes import notes_on
from .parts import LogBatch
from .plan import LogPart, notes_of, plan_files
from .reader import read_counting
from .rejects import MAX_EXAMPLES, RowCount, check_rejected_share
from .settings import ColumnSettings, LogSettings
from .strays import Day, days_of, end_before_strays

_NO_CLICKS = "A run would stop, since a slate log does not say what was clicked. Set feedback.path."
_NO_REWARD = "Every reward is zero, so there is nothing to learn. Name the right column in columns.reward."
_TOO_MANY_REJECTS = "A run would stop, since more rows are rejected than logs.max_rejected_share allows."


@dataclass(frozen=True)
class LogSummary:
    rows: int  # all that were read, with an item of a page as a row
    impressions: int  # after any join
    rejected_rows: int
    duplicate_rows: int  # surplus copies, whether kept or dropped
    joined_reactions: int
    repeated_reactions: int
    unmatched_reactions: int
    retried_rows: int
    pending_rows: int  # the impressions that a run would hold back
    users: int  # this and the rest are of `impressions`
    items: int
    reward_sum: float
    first_time: str
    last_time: str
    rejects: list[str]
    columns: dict[str, str]
    feedback_columns: dict[str, str]
    notes: list[str]


def inspect_logs(
    patterns: Sequence[str],
    columns: ColumnSettings,
    options: LogSettings,
    feedback: FeedbackSettings = NO_FEEDBACK,
) -> LogSummary:
    """Reports rejects whatever their share, and fails only if no row is usable."""
    parts = plan_files(find_inputs(patterns, feedback.path), columns, options, feedback, warn=False)
    days: list[Day] = []
    summary = _summarise(parts, columns, options, feedback, days, None)
    end = end_before_strays(days)
    return summary if end is None else _summarise(parts, columns, options, feedback, [], end)


def _summarise(
    parts: Sequence[LogPart],
    columns: ColumnSettings,
    options: LogSettings,
    feedback: FeedbackSettings,
    days: list[Day],
    end: int | None,
) -> LogSummary:
    """Impressions after `end` are rejected, and `days` gains the others."""
    logs, reactions = RowCount(), RowCount()

    def read() -> Iterator[tuple[LogPart, LogBatch]]:
        for part, batch in read_counting(parts, logs, reactions, end):
            days.extend(days_of(batch.impressions["time"].to_numpy(), part.roles.kind == "slates"))
            yield part, batch

    batches = read()
    tables: Iterable[pa.Table] = (batch.impressions for _, batch in batches)
    counts = Counter[str]()
    has_slates = any(part.roles.kind == "slates" for part in parts)
    if feedback.is_separate or has_slates:
        tables = _joined(batches, len(columns.context), options, feedback, counts)

    users, items, digests = UserCounts(), DistinctIds(), []
    sample = StreamSample(columns.reward_values, feedback)
    span: list[int] = []
    for table in filter(len, tables):
        users.add(table["user"])
        items.add(table["item"])
        digests.append(digests_of(table))
        sample.add(table)
        span += pc.min_max(table["time"]).as_py().values()
        span = [min(span), max(span)]
    _check_any_usable(logs, options)
    if not digests:
        raise InputError(no_impressions(feedback))
    used = pa.concat_tables(digests)
    kept, copies = handle_duplicates(used, options)
    rewarded = pc.sum(pc.not_equal(used["reward"], 0)).as_py()

    notes = notes_of(parts) + (users.notes(parts, options) if columns.user else [])
    notes += notes_on(columns, rewarded / len(used)) + notes_on_stream(sample.events())
    notes += notes_on_join(counts, len(kept))
    if has_slates and not feedback.is_separate:
        notes.append(_NO_CLICKS)
    elif not rewarded:
        notes.append(no_reactions(feedback) if feedback.path and not reactions.usable else _NO_REWARD)
    if logs.is_over_limit(options) or reactions.is_over_limit(options):
        notes.append(_TOO_MANY_REJECTS)
    rejected = logs.rejected + reactions.rejected
    return LogSummary(
        rows=logs.usable + reactions.usable + rejected,
        impressions=len(kept),
        rejected_rows=rejected,
        duplicate_rows=len(copies) + counts["duplicate_rows"],
        **{name: counts[name] for name in JOIN_COUNTS},
        users=users.count(),
        items=items.count(),
        reward_sum=pc.sum(kept["reward"]).as_py(),
        first_time=iso_time(span[0]),
        last_time=iso_time(span[1]),
        rejects=(logs.examples + reactions.examples)[:MAX_EXAMPLES],
        columns=_describe_parts([part for part in parts if part.roles.kind != "feedback"]),
        feedback_columns=_describe_parts([part for part in parts if part.roles.kind == "feedback"]),
        notes=notes,
    )


def _joined(
    batches: Iterable[tuple[LogPart, LogBatch]],
    contexts: int,
    options: LogSettings,
    feedback: FeedbackSettings,
    counts: Counter[str],
) -> Iterator[pa.Table]:
    """The impressions, with those that a run would hold back. `counts` gains what the join counted."""
    awaiting, last_awaiting, reactions = 0, [], 0

    def noting() -> Iterator[LogBatch]:
        nonlocal awaiting, reactions
        for part, batch in batches:
            reactions += len(batch.reactions)
            if part.roles.awaits_feedback and len(batch.impressions):
                awaiting += len(batch.impressions)
                last_awaiting.append(pc.max(batch.impressions["time"]).as_py())
            yield batch

    delays, shown = Delays(), [np.zeros(0, np.int64)]
    for joined, _ in join_by_user(noting(), contexts, options, feedback):
        counts.update(joined.counts)
        delays += joined.delays
        shown.append(joined.impressions["time"].to_numpy().copy())
        yield joined.impressions
    times = np.concatenate(shown)
    if feedback.path and not reactions:
        counts["pending_rows"] = min(awaiting, len(times))
    elif len(times):
        until = delays.complete_until(int(times.max()), max(last_awaiting, default=None), feedback.window)
        counts["pending_rows"] = int((times > until).sum())


def _check_any_usable(logs: RowCount, options: LogSettings) -> None:
    if not logs.usable:
        check_rejected_share(logs.rejected, logs.rejected, logs.examples, options)


def _describe_parts(parts: Sequence[LogPart]) -> dict[str, str]:
    readings: dict[str, dict[str, None]] = defaultdict(dict)
    for part in parts:
        for role, reading in _describe_columns(part).items():
            readings[role][reading] = None
    return {role: "; ".join(each) for role, each in readings.items()}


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
    has_pages = bool(part.lists.in_text or part.impressions_per_row > 1)
    no_user = f"none: every {'request' if roles.request else 'row'} is its own user"
    times = " + ".join(map(named, filter(None, (roles.timestamp, roles.clock))))
    readings = {
        "user": named(roles.user) or ("none: that of the request" if roles.kind == "feedback" else no_user),
        "single item": named(roles.single_item),
        "session": named(roles.session),
        "item": named(roles.item)
        + (f" (a list for each {'session' if part.lists.are_sessions else 'page'})" * has_pages),
        "timestamp": times and f"{times} ({part.time.describe()})",
        "reward": reward
        or ("that of its reactions" if roles.awaits_feedback else "none: every row counts 1"),
        "event": named(roles.event)
        + f" ({', '.join(roles.impressions)}: an impression)" * (roles.kind == "stream"),
        "clicked": roles.clicked and f"{roles.clicked} (1 for each item that it lists)",
        "context": ", ".join(map(named, filter(None, roles.context))),
        "request": named(roles.request),
        "propensity": roles.propensity and named(roles.propensity) + comma,
        "position": named(roles.position)
        or "the order of each page's list" * (has_pages and not part.lists.are_sessions),
        "version": roles.version and f"{roles.version} (a slate log)",
    }
    return {role: reading for role, reading in readings.items() if reading}
