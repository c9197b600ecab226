"""Reads logs outside the job, into memory."""

import logging
from collections.abc import Iterator, Sequence

import pyarrow as pa

from ...common.errors import InputError
from ..feedback.notes import no_reactions, notes_on_join
from ..feedback.settings import NO_FEEDBACK, FeedbackSettings
from ..feedback.whole import join_whole
from .duplicates import handle_duplicates
from .parts import LogBatch, read_part
from .plan import LogPart, plan_logs
from .rejects import MAX_EXAMPLES, RowCount, check_row_counts, describe_rejects
from .settings import ColumnSettings, LogSettings


def read_logs(
    patterns: Sequence[str],
    columns: ColumnSettings,
    options: LogSettings,
    feedback: FeedbackSettings = NO_FEEDBACK,
) -> pa.Table:
    """All the impressions that a run would use, and those that it would hold back."""
    counts = RowCount(), RowCount()
    batches = list(read_counting(plan_logs(patterns, columns, options, feedback), *counts))
    check_row_counts(*counts, options)
    if not feedback.is_separate:
        table = pa.concat_tables(batch.impressions for _, batch in batches)
        return handle_duplicates(table, options)[0] if options.duplicates == "drop" else table
    if feedback.path and not any(part.roles.reward or part.roles.kind == "feedback" for part, _ in batches):
        raise InputError(no_reactions(feedback))
    joined = join_whole(batches, options, feedback)
    joined.counts["pending_rows"] = 0
    for note in notes_on_join(joined.counts, len(joined.impressions)):
        logging.getLogger(__name__).warning("%s", note)
    return joined.impressions


def read_counting(
    parts: Sequence[LogPart], logs: RowCount, feedback: RowCount
) -> Iterator[tuple[LogPart, LogBatch]]:
    for part in parts:
        count = feedback if part.roles.kind == "feedback" else logs
        for batch in read_part(part):
            examples = describe_rejects(batch.rejects, MAX_EXAMPLES - len(count.examples))
            count.add(len(batch.impressions) + len(batch.reactions), len(batch.rejects), examples)
            yield part, batch
