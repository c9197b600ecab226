"""The join outside the job, a bucket of users at a time."""

from collections.abc import Iterable, Iterator

import pyarrow as pa
import pyarrow.compute as pc

from ..logs.cells import stacked
from ..logs.parts import LogBatch
from ..logs.settings import LogSettings
from ..spilling import by_key
from .join import Joined, join, joined_schema, pages_of, split_reactions, with_owners
from .settings import FeedbackSettings


def join_by_user(
    batches: Iterable[LogBatch], contexts: int, options: LogSettings, feedback: FeedbackSettings
) -> Iterator[tuple[Joined, float]]:
    """Each bucket, and the share of the buckets before it. Impressions that a run would hold back are in.

    A reaction need not name its user, so the rows first meet by request, and then by user.
    """
    schema = joined_schema(contexts)

    def keyed() -> Iterator[pa.Table]:
        for batch in batches:
            rows = _mixed(schema, batch.impressions, batch.reactions)
            yield rows.append_column(
                "key", pc.if_else(pc.equal(rows["request"], ""), rows["user"], rows["request"])
            )

    def owned() -> Iterator[pa.Table]:
        for rows, _ in by_key(keyed(), "key"):
            impressions, reactions = split_reactions(rows, schema)
            yield _mixed(schema, impressions, with_owners(reactions, pages_of(impressions)))

    for rows, done in by_key(owned(), "user"):
        yield join(*split_reactions(rows, schema), options, feedback.window), done


def _mixed(schema: pa.Schema, impressions: pa.Table, reactions: pa.Table) -> pa.Table:
    """Each kind has nulls in the other's columns. A file of reactions has no contexts of its own."""
    return stacked([schema.empty_table(), impressions, reactions])
