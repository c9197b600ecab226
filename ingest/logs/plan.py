"""Checks every file's header and cuts the logs into parts that can be read independently."""

import contextlib
import functools
import itertools
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from ...common.errors import InputError
from .cells import Cells
from .columns import Roles, count_matches, match_columns
from .detection.checks import check_events, check_ids, check_shape, decide_decimal
from .detection.list_detection import detect_list_rule
from .detection.time_detection import check_time_settings, detect_time_rule
from .files import FoundFile, find_files, read_errors
from .formats.dialect import Dialect
from .formats.jsonl import JsonLines
from .formats.layout import Source, read_cells, read_layout
from .formats.sniffing import NotALogError
from .formats.tfrecord import Examples
from .settings import ColumnSettings, LogSettings
from .values.lists import ListRule
from .values.pages import expand_pages
from .values.times import TimeRule

_PAPERWORK = ("readme", "license", "licence", "notice", "changelog", "copying")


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


def plan_logs(patterns: Sequence[str], columns: ColumnSettings, options: LogSettings) -> list[LogPart]:
    return plan_files(find_files(patterns), columns, options)


def plan_files(
    files: Sequence[FoundFile], columns: ColumnSettings, options: LogSettings, may_be_empty: bool = False
) -> list[LogPart]:
    """`may_be_empty` is for files that come on top of others, which are known to have rows."""
    check_time_settings(options)
    parts: list[LogPart] = []
    skipped: list[tuple[FoundFile, NotALogError]] = []
    for file in files:
        try:
            with read_errors(file.path):
                parts += _plan_file(file.path, columns, options)
        except NotALogError as error:
            if file.named:
                raise
            if not file.path.rpartition("/")[2].lower().startswith(_PAPERWORK):
                skipped.append((file, error))
    if not parts and not may_be_empty:
        if skipped:
            # The settings are probably wrong, and the largest file is probably the log.
            raise max(skipped, key=lambda pair: pair[0].size)[1]
        others = f" or the {len(files) - 1} other files" if len(files) > 1 else ""
        raise InputError(f"There are no rows in {files[0].path}{others}. Check the path and the export.")
    for _, reason in skipped:
        logging.getLogger(__name__).warning("Skipped, as it is not a log: %s.", str(reason).split(". ")[0])
    return parts


def _plan_file(path: str, columns: ColumnSettings, options: LogSettings) -> list[LogPart]:
    layout = read_layout(path, functools.partial(count_matches, columns=columns), options)
    roles = match_columns(path, layout.header, columns)
    sources = layout.sources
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
        times = (cells.columns[roles.timestamp] for cells in itertools.chain([first], batches))
        time = detect_time_rule(f"{path}: column {roles.timestamp!r}", times, options)
    delimiter = sources[0].delimiter if isinstance(sources[0], Dialect) else None
    decimal = options.decimal_mark or decide_decimal(path, first, roles, delimiter)
    if isinstance(sources[0], JsonLines | Examples):
        sources = [replace(sources[0], decimal=decimal or ".")]
    page_size = len(first.rows) / len(set(first.rows.tolist())) if len(first.rows) else 1.0
    return [
        LogPart(path, source, roles, time, decimal, lists, layout.in_path, page_size) for source in sources
    ]
