"""A slate for every user of some logs, from histories that are built as training builds them."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from ...common.progress import report_progress
from ...ingest.buckets import read_by_user
from ...ingest.trajectories.timeline import Timeline, context_columns, run_starts
from ...models.data.trajectory import RECENT_IGNORED
from ...serving.arguments import Event, Options
from ...serving.client.examples import checked_example, requests_of
from ...serving.limits import MAX_HISTORY
from ...serving.predictor import Predictor
from ...steps.settings import Settings

SLATE_SCHEMA = pa.schema(
    {
        "user_id": pa.string(),
        "rank": pa.int64(),
        "item_id": pa.string(),
        "score": pa.float64(),
        "propensity": pa.float64(),
    }
)
USERS_AT_ONCE = 5000
Users = Mapping[str, list[Event]]

logger = logging.getLogger(__name__)


def read_histories(logs: Sequence[str], settings: Settings, contexts: Sequence[str]) -> Iterator[Users]:
    """Some thousands of users at a time, in order. `contexts` are the ones that the model knows."""
    names = [name if name in contexts else None for name in settings.columns.context]
    for impressions, done in read_by_user(logs, settings.columns, settings.logs, settings.feedback):
        report_progress("users", done)
        users = list(user_histories(impressions, names).items())
        for start in range(0, len(users), USERS_AT_ONCE):
            yield dict(users[start : start + USERS_AT_ONCE])


def user_histories(impressions: pa.Table, contexts: Sequence[str | None]) -> dict[str, list[Event]]:
    """Every user's events that count, oldest first. `contexts` names the context columns; None skips one."""
    timeline = Timeline.of(impressions)
    table = timeline.table
    users = table["user"].take(np.flatnonzero(run_starts(timeline.user))).to_pylist()
    histories: dict[str, list[Event]] = {user: [] for user in sorted(users)}
    owner, is_ignored = timeline.user[timeline.events], timeline.reward[timeline.events] == 0
    so_far = np.cumsum(is_ignored)
    is_recent = so_far[np.searchsorted(owner, owner, "right") - 1] - so_far < RECENT_IGNORED
    events = table.take(timeline.events[~is_ignored | is_recent])
    columns = [events["user"], events["item"], events["time"], events["reward"], *context_columns(events)]
    for user, item, time, reward, *values in zip(*(column.to_pylist() for column in columns), strict=True):
        context = {name: value for name, value in zip(contexts, values, strict=True) if name is not None}
        histories[user].append(Event(item, time // 1000, context, reward))
    return histories


def slate_tables(model: Predictor, groups: Iterable[Users], options: Options) -> Iterator[pa.Table]:
    seen = set[str]()
    for users in groups:
        seen.update(event.item for events in users.values() for event in events if event.reward)
        slates = model._slates(list(users.values()), options)
        rows = [
            (user, rank, *place)
            for user, slate in zip(users, slates, strict=True)
            for rank, place in enumerate(slate, 1)
        ]
        if rows:
            yield pa.table(list(map(list, zip(*rows, strict=True))), schema=SLATE_SCHEMA)
    if unknown := seen.difference(model.items):
        logger.warning(
            "The model does not know %d of the %d items in the history, such as %r, and ignores them.",
            len(unknown),
            len(seen),
            min(unknown),
        )


def requests_for(groups: Iterable[Users], options: Options) -> Iterator[bytes]:
    """One tf.Example for each user, who is in its `user_id`."""
    for users in groups:
        latest = [events[-MAX_HISTORY:] for events in users.values()]
        for user, request in zip(users, requests_of(latest, options), strict=True):
            yield checked_example(request | {"user_id": [user]})
