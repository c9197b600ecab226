"""A slate for every user of some logs, from histories that are built as training builds them."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...common.progress import report_progress
from ...ingest.attributes import latest_logged, merged
from ...ingest.buckets import read_by_user
from ...ingest.catalogue.users import read_users
from ...ingest.trajectories.timeline import Timeline, context_columns, run_starts
from ...models.data.trajectory import RECENT_IGNORED
from ...serving.arguments import Options
from ...serving.client.examples import checked_example, requests_of
from ...serving.limits import MAX_HISTORY
from ...serving.predictor import Predictor
from ...serving.users import Users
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
        for users in _users_of(impressions, names):
            pairs = [merged(listed.pop(user, []), logged.get(user)) for user in users.ids]
            yield replace(users, attributes=pairs)
    others = sorted(listed)
    for start in range(0, len(others), USERS_AT_ONCE):
        ids = others[start : start + USERS_AT_ONCE]
        yield Users.of([[]] * len(ids), [listed[user] for user in ids], ids)


def _users_of(impressions: pa.Table, contexts: Sequence[str | None]) -> Iterator[Users]:
    """With the events that count, and no attributes. `contexts` names the context columns; None skips one."""
    timeline = Timeline.of(impressions)
    ids = timeline.table["user"].take(np.flatnonzero(run_starts(timeline.user)))
    owner, is_ignored = timeline.user[timeline.events], timeline.reward[timeline.events] == 0
    so_far = np.cumsum(is_ignored)
    is_kept = ~is_ignored | (so_far[np.searchsorted(owner, owner, "right") - 1] - so_far < RECENT_IGNORED)
    by_id = pc.sort_indices(ids).to_numpy()
    places = np.argsort(by_id)[owner[is_kept]]
    rows = timeline.events[is_kept][np.argsort(places, kind="stable")]
    all_bounds = np.append(0, np.cumsum(np.bincount(places)))
    for start in range(0, len(ids), USERS_AT_ONCE):
        bounds = all_bounds[start : start + USERS_AT_ONCE + 1]
        events = timeline.table.take(rows[bounds[0] : bounds[-1]])
        yield Users(
            ids.take(by_id[start : start + USERS_AT_ONCE]).to_pylist(),
            [],
            bounds - bounds[0],
            events["item"].to_numpy(),
            events["time"].to_numpy() // 1000,
            events["reward"].to_numpy(),
            {x: values.to_numpy() for x, values in zip(contexts, context_columns(events), strict=True) if x},
        )


def slate_tables(
    model: Predictor, groups: Iterable[Users], options: Options, explain: bool = False
) -> Iterator[pa.Table]:
    seen = set[str]()
    for users, (owners, items, *numbers) in model._slates(groups, options):
        seen.update(users.items[users.rewards != 0])
        if not len(owners):
            continue
        ranks = np.arange(len(owners)) - np.searchsorted(owners, owners) + 1
        columns = [pa.array(users.ids).take(owners), ranks, pa.array(items, pa.string()), *numbers]
        table = pa.table(columns, SLATE_SCHEMA.names).cast(SLATE_SCHEMA)
        if explain:
            slates = np.split(table["item_id"].to_numpy(), np.searchsorted(owners, range(1, len(users.ids))))
            cases = zip(users.histories(), map(list, slates), users.attributes, strict=True)
            unseeded = options._replace(seed=np.random.default_rng())
            reasons = [reason for case in cases for reason in model._reasons(*case, unseeded)]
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
        found = dict[int, np.ndarray]()
        for rows, request in model._requests(users, options):
            found.update(zip(rows, queries(*request).numpy(), strict=True))
        names += users.ids
        vectors += (found[row] for row in range(len(users.ids)))
    return pd.DataFrame({"user_id": names, "vector": vectors})


def requests_for(groups: Iterable[Users], options: Options) -> Iterator[bytes]:
    """One tf.Example for each user, who is in its `user_id`."""
    for users in groups:
        latest = [history[-MAX_HISTORY:] for history in users.histories()]
        for user, request in zip(users.ids, requests_of(latest, options, users.attributes), strict=True):
            yield checked_example(request | {"user_id": [user]})
