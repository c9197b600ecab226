"""Users' histories from logs, built as training builds them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ..components.ingest.timeline import Timeline, context_columns, run_starts
from ..components.logs.plan import plan_logs
from ..models.errors import InputError
from ..serving.recommender import Event
from .config import flatten, settings_from
from .settings import Settings

READING_SECTIONS = ("columns", "logs", "trajectories")


def reading_settings(
    logs: Sequence[str], trained_with: Mapping[str, Any], choices: Mapping[str, Any]
) -> Settings:
    """The user's choices over the settings that the model was trained with, as far as those fit the logs."""
    trained = dict(flatten({name: trained_with[name] for name in READING_SECTIONS if name in trained_with}))
    optional = ("columns.propensity", "columns.request", "columns.context")
    attempts = [
        *({key: value for key, value in trained.items() if key not in optional[:n]} for n in range(4)),
        {key: value for key, value in trained.items() if key.startswith("trajectories.")},
    ]
    errors = []
    for attempt in attempts:
        settings = settings_from({**attempt, **choices})
        try:
            plan_logs(logs, settings.columns, settings.logs)
        except InputError as error:
            errors.append(error)
        else:
            return settings
    raise errors[len(optional)]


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
