"""Reads logs outside the job, a bucket of whole users at a time, so that memory stays flat."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..common import storage
from ..common.errors import InputError
from .feedback.delays import Delays
from .feedback.join import join, joined_schema, pages_of, split_reactions, with_owners
from .feedback.notes import no_impressions, no_reactions, notes_on_join
from .logs.duplicates import handle_duplicates
from .logs.parts import LogBatch, read_part, with_versions
from .logs.plan import LogPart, plan_logs
from .logs.rejects import MAX_EXAMPLES, RowCount, check_row_counts, describe_rejects
from .logs.settings import ColumnSettings, FeedbackSettings, LogSettings
from .logs.strays import Day, days_of, reject_strays
from .tables.cells import stacked
from .tables.duck import connect, register

ROWS_A_BUCKET = 200_000
MEMORY = "192MB"  # of each sort, beyond which it uses the disk


@dataclass
class Reading:
    """One pass over the logs, with what it has counted so far.

    Impressions after `end` are rejected as strays.
    """

    parts: Sequence[LogPart]
    contexts: int
    options: LogSettings
    feedback: FeedbackSettings
    end: int | None = None
    logs: RowCount = field(default_factory=RowCount)
    reactions: RowCount = field(default_factory=RowCount)
    days: list[Day] = field(default_factory=list)
    awaiting: list[Day] = field(default_factory=list)  # of the impressions that have no rewards of their own
    counts: Counter[str] = field(default_factory=Counter)
    delays: Delays = field(default_factory=Delays)

    def buckets(self) -> Iterator[tuple[pa.Table, float]]:
        """Each one's impressions, in the order of the users' ids, and the share of the rows before it.

        Those that a run would hold back are in.
        """
        if not self.feedback.is_separate and not any(part.roles.is_ours for part in self.parts):
            for rows, done in _by_key(
                (with_versions(batch.impressions) for batch in self._batches()), '"user"'
            ):
                rows, copies = handle_duplicates(rows, self.options)
                self.counts["duplicate_rows"] += len(copies)
                yield rows, done
            return
        schema = joined_schema(self.contexts)

        def owned() -> Iterator[pa.Table]:
            """A reaction need not name its user, so the rows first meet by request."""
            mixed = (stacked([schema.empty_table(), x.impressions, x.reactions]) for x in self._batches())
            for rows, _ in _by_key(mixed, """if(request = '', "user", request)"""):
                shown, reactions = split_reactions(rows, schema)
                yield stacked([schema.empty_table(), shown, with_owners(reactions, pages_of(shown))])

        for rows, done in _by_key(owned(), '"user"'):
            joined = join(*split_reactions(rows, schema), self.options, self.feedback.window)
            self.counts.update(joined.counts)
            self.delays += joined.delays
            if len(joined.impressions):
                yield joined.impressions, done

    def _batches(self) -> Iterator[LogBatch]:
        for part in self.parts:
            count = self.reactions if part.roles.kind == "feedback" else self.logs
            for batch in read_part(part):
                if self.end is not None:
                    times = batch.impressions["time"].to_numpy()
                    rejects = pa.concat_tables(
                        [batch.rejects, reject_strays(part.path, batch.rows, times, self.end)]
                    )
                    batch = LogBatch(
                        batch.impressions.filter(times <= self.end), rejects, batch.reactions, batch.rows
                    )
                examples = describe_rejects(batch.rejects, MAX_EXAMPLES - len(count.examples))
                count.add(len(batch.impressions) + len(batch.reactions), len(batch.rejects), examples)
                self.days += (
                    days := days_of(batch.impressions["time"].to_numpy(), part.roles.kind == "slates")
                )
                self.awaiting += days * part.roles.awaits_feedback
                yield batch


def read_by_user(
    patterns: Sequence[str], columns: ColumnSettings, options: LogSettings, feedback: FeedbackSettings
) -> Iterator[tuple[pa.Table, float]]:
    """As `Reading.buckets`, but what would stop a run stops this too."""
    parts = plan_logs(patterns, columns, options, feedback)
    if feedback.path and not any(part.roles.reward or part.roles.kind == "feedback" for part in parts):
        raise InputError(no_reactions(feedback))
    reading, impressions = Reading(parts, len(columns.context), options, feedback), 0
    for rows, done in reading.buckets():  # All is read before the first comes.
        check_row_counts(reading.logs, reading.reactions, options)
        impressions += len(rows)
        yield rows, done
    check_row_counts(reading.logs, reading.reactions, options)
    if not impressions:
        raise InputError(no_impressions(feedback))
    rejected = (x for x in (reading.logs, reading.reactions) if x.rejected)
    notes = [f"Rejected rows are left out: {x.rejected:,}, such as {x.examples[0]}" for x in rejected]
    for note in [*notes, *notes_on_join(reading.counts, impressions)]:
        logging.getLogger(__name__).warning("%s", note)


def _by_key(tables: Iterable[pa.Table], key: str) -> Iterator[tuple[pa.Table, float]]:
    """All the rows of a `key`, which is our own SQL, come in one bucket, and in the order that they had."""
    with (
        storage.scratch_folder() as scratch,
        connect(temp_directory=scratch, memory_limit=MEMORY) as database,
    ):
        total, done, pending, schema = 0, 0, list[pa.Table](), None
        for table in filter(len, tables):
            register(
                database, "batch", table.append_column("n", pa.array(np.arange(total, total + len(table))))
            )
            database.execute(f"{'INSERT INTO t BY NAME' if total else 'CREATE TABLE t AS'} FROM batch")
            total, schema = total + len(table), schema or table.schema
        batches = database.execute(f"SELECT {key} AS key, * FROM t ORDER BY 1") if schema else None
        for batch in batches.to_arrow_reader(ROWS_A_BUCKET) if batches else ():
            pending.append(pa.Table.from_batches([batch]))
            last = pc.index(batch["key"], batch["key"][-1]).as_py()
            if (is_final := done + sum(map(len, pending)) == total) or last:
                rows = pa.concat_tables(pending)
                rows, pending = (
                    (rows, []) if is_final else (rows[: last - len(batch)], [rows[last - len(batch) :]])
                )
                yield rows.sort_by("n").drop(["key", "n"]).combine_chunks(), done / total
                done += len(rows)
