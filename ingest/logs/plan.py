"""Checks every file's header and cuts the logs into parts that can be read independently."""

import contextlib
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...common.errors import InputError
from ..feedback.settings import NO_FEEDBACK, FeedbackSettings
from .cells import Cells
from .columns import Roles
from .detection.checks import check_events, check_ids, check_shape, decide_decimal
from .detection.first_rows import FirstRows
from .detection.placeholders import missing_values
from .detection.time_detection import check_time_settings
from .files import FoundFile, find_inputs, read_errors
from .formats.layout import Layout, Source, read_cells
from .formats.parquet import RowGroups
from .formats.sniffing import NotALogError
from .matching import doubt_about_rewards, match_file
from .notes import note_on_anonymous_users
from .settings import ColumnSettings, LogSettings
from .values.lists import ListRule
from .values.pages import expand_pages
from .values.times import TimeRule

_MAX_NOTES = 10


@dataclass(frozen=True)
class LogPart:
    """One task's work. All that is decided for a whole file is decided here, so that parts agree."""

    path: str
    source: Source
    roles: Roles
    time: TimeRule
    decimal: str | None
    lists: ListRule = field(default_factory=ListRule)
    in_path: Mapping[str, str] = field(default_factory=dict)
    impressions_per_row: float = 1.0  # in the file's first rows
    anonymous: tuple[str, ...] = ()  # the user ids that stand for nobody
    finds_nulls: bool = False  # whether later rows may show more of them, such as NULL
    missing: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # by column, what means empty
    notes: tuple[str, ...] = ()  # what was guessed, or is in doubt

    @property
    def estimated_rows(self) -> int:
        """Of impressions, which are what a reader of the part must hold."""
        return round(self.source.estimated_rows * self.impressions_per_row)

    def cells(self) -> Iterator[Cells]:
        """A row for each impression."""
        for cells in read_cells(self.path, self.source, self.roles.names, self.in_path):
            yield from expand_pages(self.path, cells, self.roles, self.lists, self.decimal)


def plan_logs(
    patterns: Sequence[str],
    columns: ColumnSettings,
    options: LogSettings,
    feedback: FeedbackSettings = NO_FEEDBACK,
) -> list[LogPart]:
    """Those of the logs come first, and then those of feedback.path."""
    parts = plan_files(find_inputs(patterns, feedback.path), columns, options, feedback)
    check_slates_have_feedback(parts, feedback)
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
    check_time_settings(options)
    parts: list[LogPart] = []
    skipped: list[tuple[FoundFile, NotALogError]] = []
    for file in files:
        try:
            with read_errors(file.path):
                parts += _plan_file(file.path, *match_file(file, columns, options, feedback))
        except NotALogError as error:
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
        logging.getLogger(__name__).warning("Skipped, as it is not a log: %s.", str(reason).split(". ")[0])
    if doubt := doubt_about_rewards({part.path: part.roles for part in parts}, columns):
        logging.getLogger(__name__).warning("%s", doubt)
    for note in notes_of(parts) if warn else ():
        logging.getLogger(__name__).warning("%s", note)
    return parts


def notes_of(parts: Sequence[LogPart]) -> list[str]:
    """Each once, with the first file that it is about."""
    paths: dict[str, str] = {}
    for part in parts:
        for note in part.notes:
            paths.setdefault(note, part.path)
    return [f"{path}: {note}" for note, path in paths.items()][:_MAX_NOTES]


def check_slates_have_feedback(parts: Sequence[LogPart], feedback: FeedbackSettings) -> None:
    if not feedback.is_separate and (slates := [part for part in parts if part.roles.kind == "slates"]):
        raise InputError(
            f"{slates[0].path} is a slate log, which does not say what was clicked. Name the files of "
            "clicks: --set feedback.path=PATH"
        )


def _plan_file(path: str, layout: Layout, roles: Roles, options: LogSettings) -> list[LogPart]:
    if roles.kind in ("slates", "feedback") and (dialect := layout.dialect):
        layout = replace(layout, sources=[replace(dialect, is_growing=True)])
    start = FirstRows(path, layout, roles, options)
    with contextlib.closing(start.impressions()) as batches:
        if (first := next(batches, None)) is None:
            return []
        check_shape(path, first)
        check_events(path, first, start.roles)
        check_ids(path, first, start.roles)
        time = start.time_rule(first, batches)
    has_nulls = options.anonymous_users != [] and roles.kind != "slates"
    missing = missing_values(first, start.roles, in_ids=has_nulls)
    start.note_unused_pages()
    anonymous, roles, sources = start.anonymous_users(first), start.roles, layout.sources
    start.note_empty_users(first)
    missing |= start.missing_sessions(anonymous)
    if anonymous and options.anonymous_users is None:
        start.notes += (note_on_anonymous_users(anonymous, roles.session or roles.request, is_guess=True),)
    start.notes += tuple(
        f"In column {name!r}, {' or '.join(map(repr, spellings))} is read as an empty cell."
        for name, spellings in missing.items()
    )
    delimiter = layout.dialect.delimiter if layout.dialect else None
    decimal = options.decimal_mark or decide_decimal(path, first, roles, delimiter)
    if not isinstance(sources[0], RowGroups):
        sources = [replace(sources[0], decimal=decimal or ".")]
    page_size = len(first.rows) / (np.count_nonzero(np.diff(first.rows)) + 1) if len(first.rows) else 1.0
    return [
        LogPart(
            path,
            source,
            roles,
            time,
            decimal,
            start.lists,
            layout.in_path,
            page_size,
            anonymous,
            options.anonymous_users != [],
            missing,
            start.notes,
        )
        for source in sources
    ]
