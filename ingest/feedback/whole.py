"""The join of logs that are held in memory."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from ...common.errors import InputError
from ..logs.parts import REACTION_SCHEMA, LogBatch, with_versions
from ..logs.plan import LogPart
from ..logs.settings import LogSettings
from .join import Joined, join, pages_of, with_owners
from .notes import no_impressions
from .settings import FeedbackSettings


def join_whole(
    batches: Sequence[tuple[LogPart, LogBatch]], options: LogSettings, feedback: FeedbackSettings
) -> Joined:
    """The impressions that a run would hold back are among the result's, and counted as `pending_rows`."""
    shown = [(part, batch.impressions) for part, batch in batches if len(batch.impressions)]
    if not shown:
        raise InputError(no_impressions(feedback))
    impressions = pa.concat_tables(with_versions(table) for _, table in shown)
    reactions = pa.concat_tables([REACTION_SCHEMA.empty_table(), *(batch.reactions for _, batch in batches)])
    joined = join(impressions, with_owners(reactions, pages_of(impressions)), options, feedback.window)

    awaiting = [table["time"] for part, table in shown if part.roles.awaits_feedback]
    if feedback.path and not len(reactions):
        joined.counts["pending_rows"] = min(sum(map(len, awaiting)), len(joined.impressions))
        return joined
    times = joined.impressions["time"].to_numpy()
    last_awaiting = max((pc.max(column).as_py() for column in awaiting), default=None)
    until = joined.delays.complete_until(int(times.max()), last_awaiting, feedback.window)
    joined.counts["pending_rows"] = int((times > until).sum())
    return joined
