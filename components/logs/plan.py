"""Checks every file's header and cuts the logs into parts that can be read independently."""

import contextlib
import itertools
import logging
from collections.abc import Generator, Sequence
from dataclasses import dataclass

from ...models.errors import InputError
from .cells import Cells
from .columns import Roles, match_columns
from .dialect import Dialect, detect_dialect
from .doubts import check_ids, decide_decimal
from .files import FoundFile, find_files, read_errors
from .formats import NotALogError, detect_format
from .parquet import RowGroups, check_types, read_layout, read_parquet
from .settings import ColumnSettings, LogSettings
from .text import read_text
from .time_detection import check_time_settings, detect_time_rule
from .times import TimeRule

_PAPERWORK = ("readme", "license", "licence", "notice", "changelog", "copying")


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


def read_cells(path: str, source: Dialect | RowGroups, names: Sequence[str]) -> Generator[Cells, None, None]:
    if isinstance(source, Dialect):
        yield from read_text(path, source, names)
    else:
        yield from read_parquet(path, source, names)


def _plan_file(path: str, columns: ColumnSettings, options: LogSettings) -> list[LogPart]:
    sources: Sequence[Dialect | RowGroups]
    delimiter = None
    if detect_format(path) == "parquet":
        schema, sources = read_layout(path)
        roles = match_columns(path, schema.names, columns)
        check_types(path, schema, roles.names)
    else:
        dialect = detect_dialect(path, columns, options)
        sources, roles = [dialect], match_columns(path, dialect.header, columns)
        delimiter = dialect.delimiter

    batches = (cells for source in sources for cells in read_cells(path, source, roles.names))
    with contextlib.closing(batches):
        first = next((cells for cells in batches if len(cells.rows) or cells.broken), None)
        if first is None:
            return []
        check_ids(path, first, roles)
        times = (cells.columns[roles.timestamp] for cells in itertools.chain([first], batches))
        time = detect_time_rule(f"{path}: column {roles.timestamp!r}", times, options)
    decimal = options.decimal_mark or decide_decimal(path, first, roles, delimiter)
    return [LogPart(path, source, roles, time, decimal) for source in sources]
