"""Checks every file's header and cuts the logs into parts that can be read independently."""

import contextlib
import itertools
import logging
from collections.abc import Generator, Sequence
from dataclasses import dataclass

from ...models.errors import InputError
from .cells import Cells, is_text, matches
from .columns import Roles, match_columns
from .dialect import Dialect, detect_dialect
from .files import FoundFile, find_files, read_errors
from .formats import NotALogError, detect_format
from .numerals import detect_decimal
from .parquet import RowGroups, check_types, read_layout, read_parquet
from .settings import ColumnSettings, LogSettings
from .text import read_text
from .time_detection import check_time_settings, detect_time_rule, spread_sample
from .times import TimeRule

_PAPERWORK = ("readme", "license", "licence", "notice", "changelog", "copying")
_LIST = r"\[.*,.*\]|\[\s*['\"].*\]|\[\d+(?:\s+\d+)+\]|\{.*,.*\}"


@dataclass(frozen=True)
class LogPart:
    """One task's work. All that is decided for a whole file is decided here, so that parts agree."""

    path: str
    source: Dialect | RowGroups
    roles: Roles
    time: TimeRule
    decimal: str | None

    @property
    def estimated_rows(self) -> int:
        return self.source.estimated_rows


def plan_logs(patterns: Sequence[str], columns: ColumnSettings, options: LogSettings) -> list[LogPart]:
    check_time_settings(options)
    parts: list[LogPart] = []
    skipped: list[tuple[FoundFile, NotALogError]] = []
    for file in find_files(patterns):
        try:
            with read_errors(file.path):
                parts += _plan_file(file.path, columns, options)
        except NotALogError as error:
            if file.named:
                raise
            if not file.path.rpartition("/")[2].lower().startswith(_PAPERWORK):
                skipped.append((file, error))
    if not parts and skipped:
        # The settings are probably wrong, and the largest file is probably the log.
        raise max(skipped, key=lambda pair: pair[0].size)[1]
    if not parts:
        raise InputError(
            f"There are no rows in {', '.join(map(str, patterns))}. Check the path and the export."
        )
    for _, reason in skipped:
        logging.getLogger(__name__).warning("Skipped, as it is not a log: %s.", str(reason).split(". ")[0])
    return parts


def read_cells(path: str, source: Dialect | RowGroups, names: Sequence[str]) -> Generator[Cells, None, None]:
    if isinstance(source, Dialect):
        yield from read_text(path, source, names)
    else:
        yield from read_parquet(path, source, names)


def _plan_file(path: str, columns: ColumnSettings, options: LogSettings) -> list[LogPart]:
    sources: Sequence[Dialect | RowGroups]
    if detect_format(path) == "parquet":
        schema, sources = read_layout(path)
        roles = match_columns(path, schema.names, columns)
        check_types(path, schema, roles.names)
    else:
        dialect = detect_dialect(path, columns, options)
        sources, roles = [dialect], match_columns(path, dialect.header, columns)

    batches = (cells for source in sources for cells in read_cells(path, source, roles.names))
    with contextlib.closing(batches):
        first = next((cells for cells in batches if len(cells.rows) or cells.broken), None)
        if first is None:
            return []
        _refuse_lists(path, first, roles.item)
        times = (cells.columns[roles.timestamp] for cells in itertools.chain([first], batches))
        time = detect_time_rule(f"{path}: column {roles.timestamp!r}", times, options)
    decimal = options.decimal or detect_decimal(first.columns[name].unique() for name in roles.numeric)
    return [LogPart(path, source, roles, time, decimal) for source in sources]


def _refuse_lists(path: str, cells: Cells, item: str) -> None:
    """Read as an id, each page's list would become an item of its own."""
    sample = spread_sample(cells.columns[item])
    if is_text(sample) and (lists := matches(sample, _LIST)).sum() > len(sample) / 4:
        example = sample[lists.argmax()].as_py()
        raise InputError(
            f"{path}: column {item!r} holds lists such as {example[:60]!r}, which are "
            "not supported. Write one row for each impression, and name the page's id in columns.request."
        )
