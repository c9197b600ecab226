"""Says what kind of file each input is, and so which columns and settings it is read with."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ...common.errors import InputError
from ...serving.server.slate_format import REACTION_HEADER
from ..sql.expressions import names_in, with_expressions
from ..sql.query import Query, as_one_file
from ..tables.files import find_files, read_errors
from ..tables.folders import FoundFile, expand
from ..tables.names import list_names, spellings_of
from ..tables.table import Table, TextSettings, open_table
from ..tables.text import Likeness
from .columns import Roles, count_matches, match_columns, reward_terms
from .reactions import count_reaction_columns, match_reactions, match_stream
from .settings import ColumnSettings, FeedbackSettings, LogSettings
from .slates import (
    REACTION_ROLES,
    SLATE_OPTIONS,
    is_reaction_log,
    is_slate_header,
    slate_roles,
    starts_as_slate_log,
)

_TIME = r"\d{9}|\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4} \d"


def find_inputs(patterns: Sequence[str], options: LogSettings, feedback: FeedbackSettings) -> list[FoundFile]:
    """The logs, and then the files of reactions, which may lie among them. There may be none of those yet."""
    found = find_files(patterns)
    reactions = {x.identity: replace(x, is_feedback=True) for x in found if is_reaction_log(x.path)}
    logs = [file for file in found if file.identity not in reactions]
    if not logs:
        raise InputError(f"{found[0].path} holds only reactions. Give the folder that has their slates too.")
    if feedback.path:
        try:
            with read_errors(feedback.path):
                found = sorted(expand(feedback.path), key=lambda file: file.path)
        except InputError as error:
            raise InputError(f"Cannot read feedback.path. {error}") from None
        reactions |= {x.identity: replace(x, is_feedback=True) for x in found if not x.is_paperwork}
        logs = [file for file in logs if file.identity not in reactions]
        if all(file.is_paperwork for file in logs):
            raise InputError(
                f"feedback.path, {feedback.path}, takes in all the logs. Name only the files of reactions "
                "there. If the same files hold both, name the events that are impressions in "
                "feedback.impressions."
            )
    if options.query and len(slates := [file for file in logs if starts_as_slate_log(file.path)]) < len(logs):
        logs = [as_one_file([file for file in logs if file not in slates]), *slates]
    return logs + [file for file in reactions.values() if file.size]


def open_log(file: FoundFile, likeness: Likeness, options: LogSettings) -> Table:
    text = TextSettings(options.encoding, options.delimiter, tuple(options.column_names))
    if file.members and options.query:
        query = Query(options.query, file.members, text, options.decimal_mark, options.timezone)
        return Table.of(file.path, query, {})
    table = open_table(file, likeness, text)
    # Naming the columns by their first cells would lose that row.
    for cells in zip(table.text.header, *table.text.first_rows[:3], strict=True) if table.text else ():
        if not options.column_names and all(re.match(_TIME, cell) for cell in cells):
            names = ",".join(f"NAME{place}" for place in range(1, min(len(table.stored), 40) + 1))
            raise InputError(
                f"{file.path} has no header. Its first row is data: {list_names(table.stored)}.\n"
                f"  Name its columns in order: --set logs.column_names={names}\n"
                "  Call the main ones user_id, item_id, timestamp and reward, so that they are found."
            )
    return table


def match_file(
    file: FoundFile, columns: ColumnSettings, options: LogSettings, feedback: FeedbackSettings
) -> tuple[Table, Roles, LogSettings]:
    table, roles, options = (_match_feedback if file.is_feedback else _match_log)(
        file, columns, options, feedback
    )
    if table.text and roles.kind in ("slates", "feedback"):
        table = replace(table, source=replace(table.text, is_growing=True))
    amounts = [name for name, _ in roles.reward if not roles.reward_values]
    return (
        with_expressions(table, roles.names, amounts, options.timezone, options.decimal_mark),
        roles,
        options,
    )


def _match_log(
    file: FoundFile, columns: ColumnSettings, options: LogSettings, feedback: FeedbackSettings
) -> tuple[Table, Roles, LogSettings]:
    slate_options = SLATE_OPTIONS.model_copy(update={"anonymous_users": options.anonymous_users})
    if not file.members and starts_as_slate_log(file.path):
        columns, options = ColumnSettings(context=columns.context), slate_options
    table = open_log(file, partial(count_matches, columns=columns), options)
    if is_slate_header([column.name for column in table.source.columns]):
        return table, slate_roles(table, columns), slate_options
    names = [columns.item, columns.timestamp, columns.position, columns.propensity, *columns.context]
    names += dict(reward_terms(columns, table.header))
    table = table.expecting(x for name in names if name and "." in name for x in (names_in(name) or [name]))
    path, header = table.path, table.header
    if feedback.impressions:
        return table, match_stream(path, header, columns, feedback), options
    has_reward = any(
        spellings_of(x, header) for name, _ in reward_terms(columns, header) for x in (name, *names_in(name))
    )
    if feedback.path and not has_reward and not columns.clicked:
        roles = match_columns(path, header, columns.model_copy(update={"reward": None, "reward_values": {}}))
        return table, replace(roles, kind="unrewarded"), options
    return table, match_columns(path, header, columns), options


def _match_feedback(
    file: FoundFile, columns: ColumnSettings, options: LogSettings, feedback: FeedbackSettings
) -> tuple[Table, Roles, LogSettings]:
    def read_with(chosen: LogSettings) -> tuple[Table, Roles, LogSettings]:
        table = open_log(file, partial(count_reaction_columns, columns=columns, feedback=feedback), chosen)
        if is_slate_header([column.name for column in table.source.columns]):
            raise InputError(
                f"{file.path} is a slate log. Give it among the logs, and keep it out of feedback.path."
            )
        # A usual name deep inside other data is taken only if the file's own columns are not enough.
        named = [columns.user, columns.item, columns.timestamp, columns.request, *feedback.columns.values()]
        named += dict(reward_terms(columns, table.header))
        outer = [x for x in table.header if x in named or not (table.list_of(x) or table.is_entry(x))]
        with contextlib.suppress(InputError):
            if not table.list_of((roles := match_reactions(file.path, outer, columns, feedback)).item):
                return table, roles, chosen
        return table, match_reactions(file.path, table.header, columns, feedback), chosen

    if is_reaction_log(file.path):
        ours = SLATE_OPTIONS.model_copy(update={"anonymous_users": options.anonymous_users})
        return (
            open_log(file, lambda header: int(tuple(header) == REACTION_HEADER), ours),
            REACTION_ROLES,
            ours,
        )
    # The names of the logs' columns are not those of the reactions, and their delimiter may not be.
    options = options.model_copy(update={"column_names": []})
    if options.delimiter or options.encoding:
        with contextlib.suppress(InputError):
            return read_with(options)
    return read_with(options.model_copy(update={"delimiter": None, "encoding": None}))
