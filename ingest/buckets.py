"""Reads logs outside the job, a bucket of whole users at a time, so that memory stays flat."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import pyarrow as pa

from ..common.errors import InputError
from .feedback.bucketed import join_by_user
from .feedback.notes import no_impressions, no_reactions, notes_on_join
from .feedback.settings import FeedbackSettings
from .logs.duplicates import handle_duplicates
from .logs.parts import LogBatch, with_versions
from .logs.plan import plan_logs
from .logs.reader import read_counting
from .logs.rejects import RowCount, check_row_counts
from .logs.settings import ColumnSettings, LogSettings
from .spilling import by_key


def read_by_user(
    patterns: Sequence[str], columns: ColumnSettings, options: LogSettings, feedback: FeedbackSettings
) -> Iterator[tuple[pa.Table, float]]:
    """Each bucket's impressions, in the order of the users' ids, and the share of the buckets before it."""
    batches = _read(patterns, columns, options, feedback)
    if feedback.is_separate:
        yield from _joined(batches, len(columns.context), options, feedback)
        return
    for bucket, done in by_key((with_versions(batch.impressions) for batch in batches), "user"):
        yield handle_duplicates(bucket, options)[0] if options.duplicates == "drop" else bucket, done


def _read(
    patterns: Sequence[str], columns: ColumnSettings, options: LogSettings, feedback: FeedbackSettings
) -> Iterator[LogBatch]:
    counts, has_rewards, has_impressions = (RowCount(), RowCount()), False, False
    for part, batch in read_counting(plan_logs(patterns, columns, options, feedback), *counts):
        has_rewards |= bool(part.roles.reward) or part.roles.kind == "feedback"
        has_impressions |= len(batch.impressions) > 0
        yield batch
    check_row_counts(*counts, options)
    if feedback.path and not has_rewards:
        raise InputError(no_reactions(feedback))
    if feedback.is_separate and not has_impressions:
        raise InputError(no_impressions(feedback))


def _joined(
    batches: Iterable[LogBatch], contexts: int, options: LogSettings, feedback: FeedbackSettings
) -> Iterator[tuple[pa.Table, float]]:
    counts, impressions = Counter[str](), 0
    for joined, done in join_by_user(batches, contexts, options, feedback):
        counts, impressions = counts + joined.counts, impressions + len(joined.impressions)
        if len(joined.impressions):
            yield joined.impressions, done
    for note in notes_on_join(counts, impressions):
        logging.getLogger(__name__).warning("%s", note)
