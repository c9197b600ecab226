"""Users' histories from logs, built as training builds them."""

import logging
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pyarrow as pa

from ...common.errors import InputError
from ...ingest.logs.plan import plan_logs
from ...ingest.trajectories.timeline import Timeline, context_columns, run_starts
from ...serving.recommender import Event
from ..config import flatten, settings_from
from ..settings import Settings

READING_SECTIONS = ("columns", "logs", "trajectories")
OPTIONAL = ("columns.propensity", "columns.request", "columns.context")

logger = logging.getLogger(__name__)


def reading_settings(
    logs: Sequence[str], trained_with: Mapping[str, Any], choices: Mapping[str, Any]
) -> Settings:
    """The user's choices over the settings that the model was trained with, as far as those fit the logs."""
    trained = dict(flatten({name: trained_with[name] for name in READING_SECTIONS if name in trained_with}))
    fewest_first = (keys for count in range(len(OPTIONAL) + 1) for keys in combinations(OPTIONAL, count))
    reading_keys = tuple(key for key in trained if not key.startswith("trajectories."))
    errors = []
    for dropped in (*fewest_first, reading_keys):
        kept = {key: value for key, value in trained.items() if key not in dropped}
        settings = settings_from({**kept, **choices})
        try:
            plan_logs(logs, settings.columns, settings.logs)
        except InputError as error:
            errors.append(error)
            continue
        used = dict(flatten(settings.model_dump(mode="json")))
        if changed := [
            key for key in dropped if key not in choices and used[key] != trained.get(key, used[key])
        ]:
            logger.warning(
                "These logs do not fit the model's %s, so the default is used.", ", ".join(changed)
            )
        return settings
    # The attempt that kept only what is required says what is really missing.
    raise errors[-2]


def user_histories(impressions: pa.Table, contexts: Sequence[str | None]) -> dict[str, list[Event]]:
    """Every user's rewarded events, oldest first. `contexts` names the context columns; None skips one."""
    timeline = Timeline.of(impressions)
    table = timeline.table
    users = table["user"].take(np.flatnonzero(run_starts(timeline.user))).to_pylist()
    histories: dict[str, list[Event]] = {user: [] for user in sorted(users)}
    events = table.take(timeline.history)
    columns = [events["user"], events["item"], events["time"], *context_columns(events)]
    for user, item, time, *values in zip(*(column.to_pylist() for column in columns), strict=True):
        context = {name: value for name, value in zip(contexts, values, strict=True) if name is not None}
        histories[user].append(Event(item, time // 1000, context))
    return histories
