"""Chooses how to read other logs than those that a model was trained on."""

import logging
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

from ...common.errors import InputError
from ...ingest.logs.plan import plan_logs
from ...steps.settings import Settings
from ..config import flatten, settings_from

READING_SECTIONS = ("columns", "logs", "feedback", "users", "trajectories")
OPTIONAL = ("columns.propensity", "columns.position", "columns.request", "columns.session", "columns.context")

logger = logging.getLogger(__name__)


def reading_settings(
    logs: Sequence[str], trained_with: Mapping[str, Any], choices: Mapping[str, Any]
) -> Settings:
    """The user's choices over the settings that the model was trained with, as far as those fit the logs."""
    trained = dict(flatten({name: trained_with[name] for name in READING_SECTIONS if name in trained_with}))
    # The reactions that the model was trained on are not those of other logs.
    lacks_feedback = trained.pop("feedback.path", None) and "feedback.path" not in choices
    if lacks_feedback and not (trained["columns.reward"] or trained["columns.clicked"]):
        del trained["columns.reward"]  # Otherwise every impression would count as a click.
    lacks_users = trained.pop("users.path", None) and not choices.get("users.path")
    if not choices.get("users.path"):
        trained = {key: value for key, value in trained.items() if not key.startswith("users.")}
    if lacks_users:
        logger.warning("The model was trained with a table of users. Give one in `users`, or users.path.")
    fewest_first = (keys for count in range(len(OPTIONAL) + 1) for keys in combinations(OPTIONAL, count))
    reading_keys = tuple(key for key in trained if not key.startswith("trajectories."))
    errors = []
    for dropped in (*fewest_first, reading_keys):
        kept = {key: value for key, value in trained.items() if key not in dropped}
        settings = settings_from({**kept, **choices})
        try:
            if logs:
                plan_logs(logs, settings.columns, settings.logs, settings.feedback)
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
        if lacks_feedback and logs:
            logger.warning(
                "The model was trained with feedback.path, and these logs are read without. If they have "
                "reactions in other files, name those in feedback.path."
            )
        return settings
    # The attempt that kept only what is required says what is really missing.
    raise errors[-2]
