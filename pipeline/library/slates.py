"""A slate for every user of some logs, from histories that are built as training builds them."""

import itertools
import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ...common.progress import report_progress
from ...ingest.attributes import latest_logged, merged
from ...ingest.buckets import read_by_user
from ...ingest.catalogue.users import read_users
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
BECAUSE = pa.field("because", pa.string())
USERS_AT_ONCE = 5000
logger = logging.getLogger(__name__)


class User(NamedTuple):
    history: list[Event]
    attributes: list[str]


Users = Mapping[str, User]


def read_users_of(logs: Sequence[str], settings: Settings, contexts: Sequence[str]) -> Iterator[Users]:
    """Some thousands at a time: those of the logs, in order, and then the others of any table of users.

    `contexts` are the ones that the model knows.
    """
    table = read_users(settings.users, settings.columns.user, settings.logs)
    listed, names = (
        table.by_user() if table else {},
        [x if x in contexts else None for x in settings.columns.context],
    )
    for impressions, done in (
        read_by_user(logs, settings.columns, settings.logs, settings.feedback) if logs else ()
    ):
        report_progress("users", done)
        logged = latest_logged(impressions)
        yield from _in_groups(
            (user, User(history, merged(listed.pop(user, []), logged.get(user, "[]"))))
            for user, history in user_histories(impressions, names).items()
        )
    yield from _in_groups((user, User([], listed[user])) for user in sorted(listed))


def _in_groups(users: Iterator[tuple[str, User]]) -> Iterator[Users]:
    while group := dict(itertools.islice(users, USERS_AT_ONCE)):
        yield group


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


def slate_tables(
    model: Predictor, groups: Iterable[Users], options: Options, explain: bool = False
) -> Iterator[pa.Table]:
    seen = set[str]()
    for users in groups:
        histories, attributes = zip(*users.values(), strict=True)
        seen.update(event.item for events in histories for event in events if event.reward)
        slates = model._slates(histories, options, attributes)
        rows = [
            (user, rank, *place)
            for user, slate in zip(users, slates, strict=True)
            for rank, place in enumerate(slate, 1)
        ]
        if rows:
            table = pa.table(list(map(list, zip(*rows, strict=True))), schema=SLATE_SCHEMA)
            if explain:
                cases = zip(histories, ([x.item for x in slate] for slate in slates), attributes, strict=True)
                reasons = [
                    reason
                    for case in cases
                    for reason in model._reasons(*case, options._replace(seed=np.random.default_rng()))
                ]
                table = table.append_column(BECAUSE, pa.array(reasons, pa.string()))
            yield table
    if unknown := seen.difference(model.items):
        logger.warning(
            "The model does not know %d of the %d items in the history, such as %r, and ignores them.",
            len(unknown),
            len(seen),
            min(unknown),
        )


def vector_table(model: Predictor, groups: Iterable[Users], options: Options) -> pd.DataFrame:
    names, vectors, queries = list[str](), list[np.ndarray](), model._function("queries")
    for users in groups:
        histories, attributes = zip(*users.values(), strict=True)
        found = dict[int, np.ndarray]()
        for rows, request in model._requests(histories, options, attributes):
            found.update(zip(rows, queries(*request).numpy(), strict=True))
        names += users
        vectors += (found[row] for row in range(len(users)))
    return pd.DataFrame({"user_id": names, "vector": vectors})


def requests_for(groups: Iterable[Users], options: Options) -> Iterator[bytes]:
    """One tf.Example for each user, who is in its `user_id`."""
    for users in groups:
        latest = [user.history[-MAX_HISTORY:] for user in users.values()]
        attributes = [user.attributes for user in users.values()]
        for user, request in zip(users, requests_of(latest, options, attributes), strict=True):
            yield checked_example(request | {"user_id": [user]})
