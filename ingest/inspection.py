"""Says what the logs hold and how they were understood."""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..common.errors import InputError
from .buckets import Reading
from .feedback.notes import JOIN_COUNTS, no_impressions, no_reactions, notes_on_join, notes_on_stream
from .feedback.streams import StreamSample
from .logs.duplicates import find_duplicates
from .logs.inputs import find_inputs
from .logs.notes import notes_on
from .logs.plan import LogPart, notes_of, plan_files
from .logs.rejects import MAX_EXAMPLES, check_rejected_share
from .logs.settings import NO_FEEDBACK, ColumnSettings, FeedbackSettings, LogSettings
from .logs.strays import end_before_strays
from .tables.names import setting
from .values.dates import iso_time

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
    parts = plan_files(find_inputs(patterns, options, feedback), columns, options, feedback, warn=False)
    reading = Reading(parts, len(columns.context), options, feedback)
    summary, end = _summarise(reading, columns), end_before_strays(reading.days)
    return (
        summary
        if end is None
        else _summarise(Reading(parts, reading.contexts, options, feedback, end), columns)
    )


def _summarise(reading: Reading, columns: ColumnSettings) -> LogSummary:
    parts, options, feedback, counts = reading.parts, reading.options, reading.feedback, reading.counts
    has_slates = any(part.roles.kind == "slates" for part in parts)
    is_joined, sample = (
        feedback.is_separate or any(x.roles.is_ours for x in parts),
        StreamSample(columns.reward_values, feedback),
    )
    items, busiest, times = pa.array([], pa.string()), Counter[str](), list[np.ndarray]()
    users, rewarded, reward_sum = 0, 0, 0.0
    for table, _ in reading.buckets():
        ids, rows = table["user"].value_counts().flatten()
        busiest.update({ids[at].as_py(): rows[at].as_py() for at in pc.top_k_unstable(rows, 2).to_pylist()})
        users, items = users + len(ids), pa.concat_arrays([items, table["item"].unique()]).unique()
        rewarded, reward_sum = (
            rewarded + np.count_nonzero(table["reward"]),
            reward_sum + pc.sum(table["reward"]).as_py(),
        )
        if is_joined and options.duplicates == "keep":
            counts["duplicate_rows"] += int(find_duplicates(table).sum())
        times.append(table["time"].to_numpy().copy())
        sample.add(table)
    logs, reactions = reading.logs, reading.reactions
    if not logs.usable:
        check_rejected_share(logs.rejected, logs.rejected, logs.examples, options)
    if not times:
        raise InputError(no_impressions(feedback))
    shown = np.concatenate(times)
    if feedback.path and logs.usable + reactions.usable == sum(day.rows for day in reading.days):
        counts["pending_rows"] = min(sum(day.rows for day in reading.awaiting), len(shown))
    elif is_joined:
        last_awaiting = max((day.last_time for day in reading.awaiting), default=None)
        until = reading.delays.complete_until(int(shown.max()), last_awaiting, feedback.window)
        counts["pending_rows"] = int((shown > until).sum())
    notes = notes_of(parts) + (_notes_on_users(parts[0], busiest, len(shown)) if users >= 10 else [])
    notes += notes_on(columns, rewarded / len(shown)) + notes_on_stream(sample.events())
    notes += notes_on_join(counts, len(shown))
    if has_slates and not feedback.is_separate and not reactions.usable:
        notes.append(_NO_CLICKS)
    elif not rewarded:
        notes.append(no_reactions(feedback) if feedback.path and not reactions.usable else _NO_REWARD)
    if logs.is_over_limit(options) or reactions.is_over_limit(options):
        notes.append(_TOO_MANY_REJECTS)
    return LogSummary(
        rows=logs.usable + reactions.usable + logs.rejected + reactions.rejected,
        impressions=len(shown),
        rejected_rows=logs.rejected + reactions.rejected,
        **{name: counts[name] for name in ("duplicate_rows", *JOIN_COUNTS)},
        users=users,
        items=len(items),
        reward_sum=reward_sum,
        first_time=iso_time(int(shown.min())),
        last_time=iso_time(int(shown.max())),
        rejects=(logs.examples + reactions.examples)[:MAX_EXAMPLES],
        columns=_describe_parts([part for part in parts if part.roles.kind != "feedback"]),
        feedback_columns=_describe_parts([part for part in parts if part.roles.kind == "feedback"]),
        notes=notes,
    )


def _notes_on_users(part: LogPart, busiest: Counter[str], impressions: int) -> list[str]:
    """A placeholder may have any spelling."""
    (user, most), (_, second) = busiest.most_common(2)
    ids = json.dumps([*part.anonymous, user], ensure_ascii=False)
    note = (
        f"User {user!r} has {most:,} of {impressions:,} impressions, far more than any other. If that id "
        f"stands for anonymous visitors: {setting('logs.anonymous_users', ids)}"
    )
    return [note] * bool(part.roles.user and part.finds_nulls and most > 10 * second)


def _describe_parts(parts: Sequence[LogPart]) -> dict[str, str]:
    readings: dict[str, dict[str, None]] = defaultdict(dict)
    for part in parts:
        for role, reading in _describe_columns(part).items():
            readings[role][reading] = None
    return {role: "; ".join(each) for role, each in readings.items()}


def _describe_columns(part: LogPart) -> dict[str, str]:
    roles = part.roles

    def named(name: str | None) -> str:
        return f"{name} (from the path)" if name in part.table.in_path else name or ""

    terms = [named(name) if weight == 1 else f"{weight:g}*{named(name)}" for name, weight in roles.reward]
    comma = " (decimal comma)" if part.decimal == "," else ""
    events = ", ".join(f"{event} = {value:g}" for event, value in roles.reward_values.items())
    reward = " + ".join(terms).replace("+ -", "- ") + comma + (events and f" ({events})")
    has_pages = part.lists.in_text
    no_user = f"none: every {'request' if roles.request else 'row'} is its own user"
    times = " + ".join(map(named, filter(None, (roles.timestamp, roles.clock))))
    readings = {
        "user": named(roles.user) or ("none: that of the request" if roles.kind == "feedback" else no_user),
        "single item": named(roles.single_item),
        "session": named(roles.session),
        "anonymous": ", ".join(map(repr, part.anonymous)),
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
