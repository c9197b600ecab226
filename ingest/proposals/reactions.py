"""Proposes the settings for reactions that are logged apart from their impressions."""

import itertools
import re
from collections.abc import Sequence
from functools import partial

import pyarrow.compute as pc

from ...common.errors import InputError
from ..feedback.streams import StreamSample, impression_events
from ..logs.inputs import match_file
from ..logs.parts import read_part
from ..logs.plan import plan_files
from ..logs.reactions import CLICKS, count_reaction_columns
from ..logs.settings import NO_FEEDBACK, ColumnSettings, FeedbackSettings, LogSettings
from ..logs.slates import starts_as_slate_log
from ..logs.usual_names import usual_names
from ..tables.files import find_files
from ..tables.folders import FoundFile
from .events import propose_values
from .samples import Sample, open_samples

_REACTIONS = re.compile(
    r"(?i).*?(?<![a-z])(click|feedback|reaction|conversion|purchase|order|like)s?(?![a-z])"
)


def propose_path(files: Sequence[FoundFile], columns: ColumnSettings, options: LogSettings) -> str | None:
    """Of the files that are named as reactions, if they or the other logs have no rewards of their own."""
    files = [file for file in files if not file.is_paperwork]
    folders = zip(*(file.path.split("/")[:-1] for file in files), strict=False)
    root = "/".join(names[0] for names in itertools.takewhile(lambda names: len(set(names)) == 1, folders))
    patterns = {file.path: pattern for file in files if (pattern := _pattern(root, file.path))}
    if not patterns or len(patterns) == len(files):
        return None
    likeness = partial(count_reaction_columns, columns=columns, feedback=NO_FEEDBACK)
    slates = [file for file in files if starts_as_slate_log(file.path)]
    samples = open_samples([file for file in files if file not in slates], likeness, options)
    logs = [sample for sample in samples if likeness(sample.header) > 1]
    if not any(sample.path in patterns for sample in logs):
        return None
    if not slates and all(_has_rewards(sample, columns) for sample in logs):
        return None
    pattern = min(patterns.values(), key=len)
    if {file.path for file in find_files([pattern]) if not file.is_paperwork} != set(patterns):
        raise InputError(
            f"{' and '.join(sorted(set(patterns.values()))[:3])} look like reactions to the other logs. Move "
            "them into one folder, or name them with one glob: --set feedback.path=PATH"
        )
    return pattern


def propose_reaction_values(
    files: Sequence[FoundFile], columns: ColumnSettings, options: LogSettings, feedback: FeedbackSettings
) -> dict[str, int]:
    """The worth of the events in feedback.path, if no setting gives it."""
    values: dict[str, int] = {}
    for file in (file for file in files if file.is_feedback and not feedback.reward_values):
        table, roles, used = match_file(file, columns, options, feedback)
        if len(roles.reward) == 1 and roles.reward_values in ({}, CLICKS):
            sample, name = Sample(table, used), roles.reward[0][0]
            if sample.holds_words(name):
                values |= propose_values([sample], name, name, "feedback")
    return values


def propose_impressions(
    files: Sequence[FoundFile], columns: ColumnSettings, options: LogSettings, feedback: FeedbackSettings
) -> list[str]:
    """The events that are impressions, if the logs are a stream in which reactions follow them."""
    events = impression_events(columns.reward_values)
    if feedback.impressions or columns.clicked or not events or not (columns.user or columns.request):
        return []
    sample, without_user, reactions = StreamSample(columns.reward_values, feedback), 0, 0
    logs = [file for file in files if not file.is_feedback]
    as_stream = feedback.model_copy(update={"impressions": events})
    for part in plan_files(logs, columns, options, as_stream, warn=False):
        for batch in read_part(part):
            rewarded = batch.reactions.filter(pc.field("reward") != 0)
            if not part.roles.user:
                rewarded = rewarded.set_column(0, "user", rewarded["request"])
            sample.add(batch.impressions)
            sample.add(rewarded)
            reactions += len(rewarded)
            without_user += len(rewarded.filter(pc.field("user") == ""))
    # Rows that have only a request cannot be impressions.
    return events if without_user > reactions / 2 else sample.events()


def _pattern(root: str, path: str) -> str | None:
    """The outermost folder or file that is named as reactions. A number in its name will change."""
    folder = root
    for name in path.removeprefix(f"{root}/").split("/"):
        if found := _REACTIONS.match(name):
            return f"{folder}/{found[0]}*" if re.search(r"\d", name[found.end() :]) else f"{folder}/{name}"
        folder += f"/{name}"
    return None


def _has_rewards(sample: Sample, columns: ColumnSettings) -> bool:
    named = isinstance(columns.reward, str) and sample.has(columns.reward)
    return named or any(usual_names(role, sample.header) for role in ("reward", "event", "clicked"))
