"""Reads a part of the logs into impressions, setting aside each row that cannot be used."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .cells import Cells, is_empty, is_text
from .dates import NO_TIME
from .files import read_errors
from .ids import parse_ids
from .numerals import parse_numbers
from .plan import LogPart, plan_logs, read_cells
from .rejects import EMPTY, RejectedRows, check_rejected_share, describe_rejects
from .settings import ColumnSettings, LogSettings
from .times import parse_times

_MAX_REWARD = float(np.finfo(np.float32).max)
_TIME_HINT = "fix it, or see logs.time_format"
_NUMBER_HINT = "is not a number, true/false or yes/no"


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
            *((f"context_{index}", pa.string()) for index in range(context_count)),
        ]
    )


def read_part(part: LogPart) -> Iterator[LogBatch]:
    """Every row that is not blank comes out once, in file order, as an impression or as a reject."""
    rows_before = getattr(part.source, "rows_before", 0)
    with read_errors(part.path):
        for cells in read_cells(part.path, part.source, part.roles.names):
            if len(cells.rows) or cells.broken:
                yield _convert(cells, part, rows_before)
                rows_before += len(cells.rows)


def read_logs(patterns: Sequence[str], columns: ColumnSettings, options: LogSettings) -> pa.Table:
    """All the impressions, in memory."""
    tables, rejected = [], 0
    examples: list[str] = []
    for part in plan_logs(patterns, columns, options):
        for batch in read_part(part):
            tables.append(batch.impressions)
            rejected += len(batch.rejects)
            examples += describe_rejects(batch.rejects, 3 - len(examples))
    check_rejected_share(sum(map(len, tables)) + rejected, rejected, examples, options)
    return pa.concat_tables(tables)


def _convert(cells: Cells, part: LogPart, rows_before: int) -> LogBatch:
    roles, count = part.roles, len(cells.rows)
    rejected = RejectedRows(cells)
    ids = functools.partial(_ids, cells, rejected)

    item = ids(roles.item, required=True)
    user = ids(roles.user, required=True)
    request = ids(roles.request)
    context = [ids(name) for name in roles.context]
    time = parse_times(cells.columns[roles.timestamp], part.time)
    rejected.add(time == NO_TIME, roles.timestamp, f"does not read as {part.time.describe()} ({_TIME_HINT})")
    reward = _reward(cells, rejected, part)
    propensity = np.zeros(count)
    if roles.propensity:
        propensity = _numbers(cells, rejected, roles.propensity, part.decimal)
        outside = ((propensity <= 0) | (propensity > 1)) & ~is_empty(cells.columns[roles.propensity])
        rejected.add(outside, roles.propensity, "is not a probability above 0 and at most 1")
    if roles.user is None:
        # Made of content and position alone, so that it outlives renaming, converting or adding files.
        numbers = [pa.array(values).cast(pa.string()) for values in (np.arange(count) + rows_before, time)]
        own = pc.binary_join_element_wise("row", *numbers, item, ":")
        user = pc.if_else(pc.equal(request, ""), own, request)

    schema = impression_schema(len(context))
    table = pa.table([user, item, time, reward, request, propensity, *context], schema=schema)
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


def _numbers(cells: Cells, rejected: RejectedRows, name: str, decimal: str | None) -> np.ndarray:
    """An empty cell is 0."""
    values = cells.columns[name]
    numbers = np.where(is_empty(values), 0, parse_numbers(values, decimal))
    bad = ~np.isfinite(numbers)
    if bad.any() and is_text(values):
        other_mark = np.isfinite(parse_numbers(values, ".")) | np.isfinite(parse_numbers(values, ","))
        rejected.add(
            bad & other_mark, name, "has a doubtful decimal mark (set logs.decimal to point or comma)"
        )
    rejected.add(bad, name, _NUMBER_HINT)
    return np.where(bad, 0, numbers)


def _reward(cells: Cells, rejected: RejectedRows, part: LogPart) -> np.ndarray:
    reward = np.zeros(len(cells.rows)) if part.roles.reward else np.ones(len(cells.rows))
    for name, weight in part.roles.reward:
        with np.errstate(over="ignore", invalid="ignore"):
            reward += weight * _numbers(cells, rejected, name, part.decimal)
        rejected.add(np.abs(reward) > _MAX_REWARD, name, "makes the reward too large for a 32-bit float")
    return reward
