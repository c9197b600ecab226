"""Checks every file's header and cuts the logs into parts that can be read independently."""

import contextlib
import itertools
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from ...common.errors import InputError
from ..feedback.settings import NO_FEEDBACK, FeedbackSettings
from .cells import Cells
from .columns import Roles
from .detection.checks import check_events, check_ids, check_shape, decide_decimal
from .detection.list_detection import detect_list_rule
from .detection.time_detection import check_time_settings, detect_time_rule
from .files import FoundFile, find_inputs, read_errors
from .formats.dialect import Dialect
from .formats.jsonl import JsonLines
from .formats.layout import Layout, Source, read_cells
from .formats.sniffing import NotALogError
from .formats.tfrecord import Examples
from .matching import doubt_about_rewards, match_file
from .settings import ColumnSettings, LogSettings
from .values.dates import NO_TIME
from .values.lists import ListRule
from .values.pages import expand_pages
from .values.times import TimeRule, parse_times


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
) -> list[LogPart]:
    """`may_be_empty` is for files that come on top of other logs, which are known to have rows."""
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
    return parts


def check_slates_have_feedback(parts: Sequence[LogPart], feedback: FeedbackSettings) -> None:
    if not feedback.is_separate and (slates := [part for part in parts if part.roles.kind == "slates"]):
        raise InputError(
            f"{slates[0].path} is a slate log, which does not say what was clicked. Name the files of "
            "clicks: --set feedback.path=PATH"
        )


def _plan_file(path: str, layout: Layout, roles: Roles, options: LogSettings) -> list[LogPart]:
    sources = layout.sources
    if roles.kind in ("slates", "feedback") and isinstance(sources[0], Dialect):
        sources = [replace(sources[0], is_growing=True)]
    stored = (cells for source in sources for cells in read_cells(path, source, roles.names, layout.in_path))
    with contextlib.closing(stored):
        if (start := next(stored, None)) is None:
            return []
        lists = detect_list_rule(path, start, roles, options)
        batches = (
            cells
            for pages in itertools.chain([start], stored)
            for cells in expand_pages(path, pages, roles, lists, None)
        )
        first = next(batches)
        check_shape(path, first)
        check_events(path, first, roles)
        check_ids(path, first, roles)
        time = _time_rule(path, first, batches, roles, options)
    delimiter = sources[0].delimiter if isinstance(sources[0], Dialect) else None
    decimal = options.decimal_mark or decide_decimal(path, first, roles, delimiter)
    if isinstance(sources[0], JsonLines | Examples):
        sources = [replace(sources[0], decimal=decimal or ".")]
    page_size = len(first.rows) / len(set(first.rows.tolist())) if len(first.rows) else 1.0
    return [
        LogPart(path, source, roles, time, decimal, lists, layout.in_path, page_size) for source in sources
    ]


def _time_rule(
    path: str, first: Cells, rest: Iterator[Cells], roles: Roles, options: LogSettings
) -> TimeRule:
    if (name := roles.timestamp) is None:
        return TimeRule("s")
    where = f"{path}: column {name!r}"
    if roles.kind == "feedback" and options.time_format:
        # The format is that of the logs, and another system may have written the reactions.
        rule = detect_time_rule(where, iter([first.columns[name]]), options)
        if (parse_times(first.columns[name], rule) == NO_TIME).all():
            options = options.model_copy(update={"time_format": None})
    return detect_time_rule(where, (cells.columns[name] for cells in itertools.chain([first], rest)), options)
