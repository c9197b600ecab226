"""Says what kind of file each input is, and so which columns and options it is read with."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from ...common.errors import InputError
from ..feedback.columns import count_reaction_columns, match_reactions, match_stream
from ..logs.settings import FeedbackSettings
from .columns import Roles, count_matches, match_columns, reward_terms, spellings_of
from .detection.advice import explain_headless
from .files import FoundFile
from .formats.layout import Layout, read_layout
from .settings import ColumnSettings, LogSettings
from .slates import SLATE_OPTIONS, is_slate_header, slate_roles, starts_as_slate_log


def match_file(
    file: FoundFile, columns: ColumnSettings, options: LogSettings, feedback: FeedbackSettings
) -> tuple[Layout, Roles, LogSettings]:
    path = file.path
    if file.is_feedback:
        return _match_feedback(path, columns, options, feedback)
    slate_options = SLATE_OPTIONS.model_copy(update={"anonymous_users": options.anonymous_users})
    if starts_as_slate_log(path):
        columns, options = ColumnSettings(context=columns.context), slate_options
    layout = read_layout(path, partial(count_matches, columns=columns), options)
    names = [columns.item, columns.timestamp, columns.position, columns.propensity, *columns.context]
    layout = layout.expecting(filter(None, [*names, *dict(reward_terms(columns, layout.header))]))
    header = layout.header
    check_has_header(path, layout, options)
    if is_slate_header(layout.stored):
        return layout, slate_roles(layout, columns), slate_options
    if feedback.impressions:
        return layout, match_stream(path, header, columns, feedback), options
    has_reward = any(spellings_of(name, header) for name, _ in reward_terms(columns, header))
    if feedback.path and not has_reward and not columns.clicked:
        roles = match_columns(path, header, columns.model_copy(update={"reward": None, "reward_values": {}}))
        return layout, replace(roles, kind="unrewarded"), options
    return layout, match_columns(path, header, columns), options


def check_has_header(path: str, layout: Layout, options: LogSettings) -> None:
    """Naming the columns by their first cells would lose that row."""
    if (dialect := layout.dialect) and not options.column_names and dialect.has_time_in_header:
        raise InputError(explain_headless(path, dialect.header))


def doubt_about_rewards(files: Mapping[str, Roles], columns: ColumnSettings) -> str | None:
    """With feedback.path a log needs no rewards, so a slip in the settings could go unnoticed."""
    path = next((path for path, roles in files.items() if roles.kind == "unrewarded"), None)
    if path is None or columns.reward == "reward":
        return None
    if columns.reward is None and any(roles.kind == "slates" for roles in files.values()):
        return (
            f"With feedback.path, the rows of {path} earn only what their reactions do, and no longer 1 "
            "each. If they are clicks, give them a column of rewards, and name it in columns.reward."
        )
    if columns.reward is None or any(roles.reward for roles in files.values()):
        return None
    return (
        f"{path} has no column {columns.reward!r}, so its rewards come from feedback.path alone. If that is "
        "meant, set columns.reward=null."
    )


def _match_feedback(
    path: str, columns: ColumnSettings, options: LogSettings, feedback: FeedbackSettings
) -> tuple[Layout, Roles, LogSettings]:
    def read_with(chosen: LogSettings) -> tuple[Layout, Roles, LogSettings]:
        layout = read_layout(
            path, partial(count_reaction_columns, columns=columns, feedback=feedback), chosen
        )
        if is_slate_header(layout.stored):
            raise InputError(
                f"{path} is a slate log. Give it among the logs, and keep it out of feedback.path."
            )
        # A usual name deep inside other data is taken only if the file's own columns are not enough.
        named = [columns.user, columns.item, columns.timestamp, columns.request, *feedback.columns.values()]
        named += dict(reward_terms(columns, layout.header))
        inner = {name for name, field in layout.fields.items() if field.lists or field.is_entry} - set(named)
        with contextlib.suppress(InputError):
            outer = [name for name in layout.header if name not in inner]
            if not layout.list_of((roles := match_reactions(path, outer, columns, feedback)).item):
                return layout, roles, chosen
        return layout, match_reactions(path, layout.header, columns, feedback), chosen

    # The names of the logs' columns are not those of the reactions, and their delimiter may not be.
    options = options.model_copy(update={"column_names": []})
    if options.delimiter or options.encoding:
        with contextlib.suppress(InputError):
            return read_with(options)
    return read_with(options.model_copy(update={"delimiter": None, "encoding": None}))
