"""The join outside the job, a bucket of users at a time."""

from collections.abc import Iterable, Iterator

import pyarrow as pa
import pyarrow.compute as pc

from ..logs.parts import REACTION_SCHEMA, LogBatch, with_versions
from ..logs.settings import LogSettings
from ..spilling import by_key
from .join import Joined, join, pages_of, with_owners
from .settings import FeedbackSettings


def join_by_user(
    batches: Iterable[LogBatch], options: LogSettings, feedback: FeedbackSettings
) -> Iterator[tuple[Joined, float]]:
    """Each bucket, and the share of the buckets before it. Impressions that a run would hold back are in.

    A reaction need not name its user, so the rows first meet by request, and then by user.
    """

    def keyed() -> Iterator[pa.Table]:
        for batch in batches:
            rows = _mixed(with_versions(batch.impressions), batch.reactions)
            yield rows.append_column(
                "key", pc.if_else(pc.equal(rows["request"], ""), rows["user"], rows["request"])
            )

    def owned() -> Iterator[pa.Table]:
        for rows, _ in by_key(keyed(), "key"):
            impressions, reactions = _apart(rows.drop(["key"]))
            yield _mixed(impressions, with_owners(reactions, pages_of(impressions)))

    for rows, done in by_key(owned(), "user"):
        yield join(*_apart(rows), options, feedback.window), done


def _mixed(impressions: pa.Table, reactions: pa.Table) -> pa.Table:
    """Each kind has nulls in the other's columns."""
    return pa.concat_tables([impressions, reactions], promote=True)


def _apart(rows: pa.Table) -> tuple[pa.Table, pa.Table]:
    is_impression = pc.is_valid(rows["version"])
    return rows.filter(is_impression).drop(["event"]), rows.filter(pc.invert(is_impression)).select(
        REACTION_SCHEMA.names
    )
