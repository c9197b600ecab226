"""Checks every file's header and first rows, and cuts the logs into parts that can be read independently."""

import contextlib
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from ...common.errors import InputError
from ..tables.cells import Cells
from ..tables.files import NotATableError, read_errors
from ..tables.folders import FoundFile
from ..tables.table import Table
from ..values.lists import ListRule
from ..values.times import TimeRule
from .columns import Roles
from .first_rows import FirstRows
from .inputs import find_inputs, match_file
from .pages import expand_pages
from .settings import NO_FEEDBACK, ColumnSettings, FeedbackSettings, LogSettings

_MAX_NOTES = 10

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class LogPart:
    """One task's work. All that is decided for a whole file is decided here, so that parts agree."""

    table: Table
    rows: range | None  # None for the whole file
    roles: Roles
    time: TimeRule
    decimal: str | None
    lists: ListRule
    anonymous: tuple[str, ...]  # the user ids that stand for nobody
    finds_nulls: bool  # whether later rows may show more of them, such as NULL
    session_advice: str
    missing: Mapping[str, tuple[str, ...]]  # by column, what means empty
    notes: tuple[str, ...]

    @property
    def path(self) -> str:
        return self.table.path

    def cells(self) -> Iterator[Cells]:
        """A row for each impression."""
        for cells in self.table.read(self.roles.names, [self.rows]):
            yield from expand_pages(self.path, cells, self.roles, self.lists, self.decimal)


def plan_logs(
    patterns: Sequence[str],
    columns: ColumnSettings,
    options: LogSettings,
    feedback: FeedbackSettings = NO_FEEDBACK,
) -> list[LogPart]:
    """Those of the logs come first, and then those of feedback.path."""
    files = find_inputs(patterns, options, feedback)
    parts = plan_files(files, columns, options, feedback)
    check_slates_have_feedback(parts, feedback, files)
    return parts


def plan_files(
    files: Sequence[FoundFile],
    columns: ColumnSettings,
    options: LogSettings,
    feedback: FeedbackSettings,
    may_be_empty: bool = False,
    warn: bool = True,
) -> list[LogPart]:
    """`may_be_empty` is for files that come on top of other logs, which are known to have rows.

    Without `warn`, it is for the caller to show the parts' notes.
    """
    parts: list[LogPart] = []
    skipped: list[tuple[FoundFile, NotATableError]] = []
    for file in files:
        try:
            with read_errors(file.path):
                parts += _plan_file(FirstRows(*match_file(file, columns, options, feedback)))
        except NotATableError as error:
            if file.named:
                raise
            if not file.is_paperwork:
                skipped.append((file, error))
    if all(part.roles.kind == "feedback" for part in parts) and not may_be_empty:
        if skipped:
            # The settings are probably wrong, and the largest file is probably the log.
            raise max(skipped, key=lambda pair: pair[0].size)[1]
        logs = [file for file in files if not file.is_feedback]
        others = f" or the {len(logs) - 1} other files" if len(logs) > 1 else ""
        raise InputError(f"There are no rows in {logs[0].path}{others}. Check the path and the export.")
    for _, reason in skipped:
        logger.warning("Skipped, as it is not a log: %s.", str(reason).split(". ")[0])
    _check_rewards(parts, columns, may_be_empty)
    for note in notes_of(parts) if warn else ():
        logger.warning("%s", note)
    return parts


def notes_of(parts: Sequence[LogPart]) -> list[str]:
    """Each once, with the first file that it is about."""
    paths: dict[str, str] = {}
    for part in parts:
        for note in part.notes:
            paths.setdefault(note, part.path)
    return [f"{path}: {note}" for note, path in paths.items()][:_MAX_NOTES]


def check_slates_have_feedback(
    parts: Sequence[LogPart], feedback: FeedbackSettings, files: Sequence[FoundFile]
) -> None:
    has_reactions = feedback.is_separate or any(file.is_feedback for file in files)
    if not has_reactions and (slates := [part for part in parts if part.roles.kind == "slates"]):
        raise InputError(
            f"{slates[0].path} is a slate log, which does not say what was clicked. Name the files of "
            "clicks: --set feedback.path=PATH. In a folder of `topk serve --events`, wait for an event."
        )


def _check_rewards(parts: Sequence[LogPart], columns: ColumnSettings, has_others: bool) -> None:
    """With feedback.path a log needs no rewards, so a slip in the settings could go unnoticed."""
    path = next((part.path for part in parts if part.roles.kind == "unrewarded"), None)
    if path and columns.reward is None and any(part.roles.kind == "slates" for part in parts):
        logger.warning(
            "With feedback.path, the rows of %s earn only what their reactions do, and no longer 1 each. If "
            "they are clicks, give them a column of rewards, and name it in columns.reward.",
            path,
        )
    if (
        path
        and columns.reward not in (None, "reward")
        and not has_others
        and not any(x.roles.reward for x in parts)
    ):
        raise InputError(
            f"{path} has no column {columns.reward!r}, and neither has any other file. If the rewards come "
            "from feedback.path alone: --set columns.reward=null. Otherwise: --set columns.reward=NAME"
        )


def _plan_file(start: FirstRows) -> list[LogPart]:
    with contextlib.closing(start.impressions()) as batches:
        if (first := next(batches, None)) is None:
            return []
        start.check(first)
        time = start.time_rule(first, batches)
    start.note_unused_pages()
    anonymous, decimal = start.settle_users(first), start.decimal(first)
    missing, finds_nulls = start.missing(first, anonymous), start.options.anonymous_users != []
    rest = start.lists, anonymous, finds_nulls, start.session_advice, missing, start.notes
    return [
        LogPart(start.table, rows, start.roles, time, decimal, *rest) for rows in start.table.source.parts
    ]
