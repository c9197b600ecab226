"""A slate for every user of some logs, from histories that are built as training builds them."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import tensorflow as tf

from ...common import storage
from ...ingest.logs.reader import read_logs
from ...ingest.trajectories.timeline import Timeline, context_columns, run_starts
from ...serving.arguments import Event
from ...serving.client.examples import checked_example, requests_of
from ...serving.limits import MAX_HISTORY
from ..settings import Settings

SLATE_COLUMNS = ["user_id", "rank", "item_id", "score", "propensity"]

logger = logging.getLogger(__name__)


def read_histories(
    logs: Sequence[str], settings: Settings, contexts: Sequence[str]
) -> dict[str, list[Event]]:
    """`contexts` are the ones that the model knows."""
    names = [name if name in contexts else None for name in settings.columns.context]
    return user_histories(read_logs(logs, settings.columns, settings.logs, settings.feedback), names)


def user_histories(impressions: pa.Table, contexts: Sequence[str | None]) -> dict[str, list[Event]]:
    """Every user's rewarded events, oldest first. `contexts` names the context columns; None skips one."""
    timeline = Timeline.of(impressions)
    table = timeline.table
    users = table["user"].take(np.flatnonzero(run_starts(timeline.user))).to_pylist()
    histories: dict[str, list[Event]] = {user: [] for user in sorted(users)}
    events = table.take(timeline.history)
    columns = [events["user"], events["item"], events["time"], events["reward"], *context_columns(events)]
    for user, item, time, reward, *values in zip(*(column.to_pylist() for column in columns), strict=True):
        context = {name: value for name, value in zip(contexts, values, strict=True) if name is not None}
        histories[user].append(Event(item, time // 1000, context, reward))
    return histories


def warn_of_unknown_items(histories: Mapping[str, list[Event]], items: Sequence[str]) -> None:
    seen = {event.item for events in histories.values() for event in events}
    if unknown := seen.difference(items):
        logger.warning(
            "The model does not know %d of the %d items in the history, such as %r, and ignores them.",
            len(unknown),
            len(seen),
            min(unknown),
        )


def write_requests(histories: Mapping[str, list[Event]], options: Mapping[str, Any], path: str) -> None:
    """One tf.Example for each user, who is in its `user_id`. `options` are those of `recommend`."""
    latest = [events[-MAX_HISTORY:] for events in histories.values()]
    compression = "GZIP" if path.endswith(".gz") else ""
    with storage.whole_file(path) as partial, tf.io.TFRecordWriter(partial, compression) as writer:
        for user, request in zip(histories, requests_of(latest, **options), strict=True):
            writer.write(checked_example(request | {"user_id": [user]}))
