"""Reads a part of the logs into impressions, setting aside each row that cannot be used."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .cells import Cells, is_empty, is_text
from .duplicates import handle_duplicates
from .files import read_errors
from .plan import LogPart, plan_logs
from .rejects import EMPTY, RejectedRows, check_rejected_share, describe_rejects
from .settings import ColumnSettings, LogSettings
from .values.dates import NO_TIME
from .values.ids import parse_ids
from .values.lists import look_like_lists
from .values.positions import read_positions
from .values.rewards import read_propensities, read_rewards
from .values.times import parse_times

_TIME_HINT = "fix it, or see logs.time_format"
_LIST_HINT = "looks like a list (set logs.list_separator: to a comma if it is one, to none if it is an id)"


@dataclass(frozen=True)
class LogBatch:
    impressions: pa.Table
    rejects: pa.Table


def impression_schema(context_count: int) -> pa.Schema:
    return pa.schema(
        [
            ("user", pa.string()),
            ("item", pa.string()),
            ("time", pa.int64()),
            ("reward", pa.float64()),
            ("request", pa.string()),
            ("propensity", pa.float64()),
            ("position", pa.int32()),
            *((f"context_{index}", pa.string()) for index in range(context_count)),
        ]
    )


def read_part(part: LogPart) -> Iterator[LogBatch]:
    """Every impression, and every other row that is not blank, comes out once: used or rejected."""
    rows_before = getattr(part.source, "rows_before", 0)
    with read_errors(part.path):
        for cells in part.cells():
            yield _convert(cells, part, rows_before)
            rows_before += np.count_nonzero(np.diff(cells.rows, prepend=0))


def read_logs(patterns: Sequence[str], columns: ColumnSettings, options: LogSettings) -> pa.Table:
    """All the impressions that a run would use, in memory."""
    tables, rejected = [], 0
    examples: list[str] = []
    for part in plan_logs(patterns, columns, options):
        for batch in read_part(part):
            tables.append(batch.impressions)
            rejected += len(batch.rejects)
            examples += describe_rejects(batch.rejects, 3 - len(examples))
    check_rejected_share(sum(map(len, tables)) + rejected, rejected, examples, options)
    table = pa.concat_tables(tables)
    return handle_duplicates(table, options)[0] if options.duplicates == "drop" else table


def _convert(cells: Cells, part: LogPart, rows_before: int) -> LogBatch:
    roles = part.roles
    rejected = RejectedRows(cells)
    ids = functools.partial(_ids, cells, rejected)

    item = ids(roles.item, required=True)
    if not part.lists.are_ids:
        rejected.add(look_like_lists(item), roles.item, _LIST_HINT)
    user = ids(roles.user, required=True)
    request = ids(roles.request)
    context = [ids(name) for name in roles.context]
    time = parse_times(cells.columns[roles.timestamp], part.time)
    rejected.add(time == NO_TIME, roles.timestamp, f"does not read as {part.time.describe()} ({_TIME_HINT})")
    reward = read_rewards(cells, rejected, roles, part.decimal)
    propensity = read_propensities(cells, rejected, roles.propensity, part.decimal)
    position = read_positions(cells, rejected, roles.position, part.decimal)
    if roles.user is None:
        user = pc.if_else(pc.equal(request, ""), _row_ids(cells.rows, rows_before, time, item), request)

    schema = impression_schema(len(context))
    table = pa.table([user, item, time, reward, request, propensity, position, *context], schema=schema)
    if rejected.mask.any():
        table = table.filter(~rejected.mask)
    return LogBatch(table, rejected.table(part.path))


def _ids(cells: Cells, rejected: RejectedRows, name: str | None, required: bool = False) -> pa.Array:
    if name is None:
        return pa.repeat("", len(cells.rows))
    ids, damaged = parse_ids(cells.columns[name])
    if is_text(cells.columns[name]):
        rejected.add(damaged, name, "is damaged, or in an encoding to name: --set logs.encoding=cp1252")
    else:
        rejected.add(damaged, name, "is a float too large to be an exact id (store ids as text or integers)")
    if required:
        rejected.add(is_empty(ids), name, EMPTY)
    return ids


def _row_ids(rows: np.ndarray, rows_before: int, time: np.ndarray, item: pa.Array) -> pa.Array:
    """Made of content and position alone, so that they outlive renaming, converting or adding files."""
    _, first, page = np.unique(rows, return_index=True, return_inverse=True)
    numbers = [pa.array(values).cast(pa.string()) for values in (page + rows_before, time)]
    return pc.binary_join_element_wise("row", *numbers, item.take(first[page]), ":")
