"""Accounts for the rows that cannot be used: why, how many are too many, and the file that lists them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ...common.errors import InputError
from ...common.spreadsheets import ESCAPE
from ..tables.cells import Cells
from .settings import LogSettings

EMPTY = "is empty"
MAX_EXAMPLES = 5
REJECT_SCHEMA = pa.schema([("file", pa.string()), ("row", pa.int64()), ("reason", pa.string())])


class RejectedRows:
    """The bad impressions of one batch, each with the first fault found in it."""

    def __init__(self, cells: Cells) -> None:
        self.mask = np.isin(cells.rows, list(cells.faults))
        self._cells = cells
        self._reasons = [(row, f"the row {reason}") for row, reason in cells.broken.items()]
        self._reasons += [(row, cells.faults[row]) for row in cells.rows[self.mask].tolist()]

    def add(self, bad: np.ndarray, column: str, fault: str, advice: str = "") -> None:
        new = bad & ~self.mask
        if not new.any():
            return
        self.mask |= new
        values = self._cells.columns[column].filter(pa.array(new))
        if pa.types.is_temporal(values.type):  # These may lie outside the range of Python's datetime.
            values = values.view(pa.int64() if values.type.bit_width == 64 else pa.int32())
        for row, value in zip(self._cells.rows[new].tolist(), values.to_pylist(), strict=True):
            # repr keeps a cell's control characters off the terminal.
            problem = EMPTY if value in ("", None) or fault == EMPTY else f"{str(value)[:60]!r} {fault}"
            self._reasons.append((row, f"{column} {problem}{advice and f' ({advice})'}"))

    def table(self, path: str) -> pa.Table:
        found = [(*(row if isinstance(row, tuple) else (path, row)), reason) for row, reason in self._reasons]
        found.sort(key=lambda reject: reject[:2])
        return pa.table([[reject[n] for reject in found] for n in range(3)], schema=REJECT_SCHEMA)


@dataclass
class RowCount:
    """Of the logs, or of feedback.path. That is judged apart, since all of it may be under 1% of the rows."""

    usable: int = 0
    rejected: int = 0
    examples: list[str] = field(default_factory=list)

    def add(self, usable: int, rejected: int, examples: Sequence[str]) -> None:
        self.usable, self.rejected = self.usable + usable, self.rejected + rejected
        self.examples = [*self.examples, *examples][:MAX_EXAMPLES]

    def is_over_limit(self, options: LogSettings) -> bool:
        return self.rejected / max(self.usable + self.rejected, 1) > options.max_rejected_share


def check_row_counts(logs: RowCount, feedback: RowCount, options: LogSettings) -> None:
    check_rejected_share(logs.usable + logs.rejected, logs.rejected, logs.examples[:3], options)
    if feedback.rejected:
        rows = feedback.usable + feedback.rejected
        check_rejected_share(rows, feedback.rejected, feedback.examples[:3], options, "the feedback")


def check_rejected_share(
    rows: int, rejected: int, examples: Sequence[str], options: LogSettings, what: str = "the logs"
) -> None:
    """`rows` counts the rejected rows too."""
    if rows == 0:
        raise InputError("The logs have no rows. Check the path and the export.")
    listed = "".join(f"\n  {example}" for example in examples)
    if rejected >= rows:
        raise InputError(f"None of the {rows:,} rows of {what} can be used:{listed}")
    if rejected / rows > options.max_rejected_share:
        enough = -(-100 * rejected // rows) / 100
        raise InputError(
            f"{rejected:,} of {rows:,} rows ({rejected / rows:.2%}) cannot be used, and the limit is "
            f"{100 * options.max_rejected_share:g}%:{listed}\n"
            f"Fix them, or go on without them: --set logs.max_rejected_share={enough:g}"
        )


def describe_rejects(rejects: pa.Table, limit: int = 3) -> list[str]:
    # A bad page is rejected once for each of its items, and is worth showing once.
    first = rejects.slice(0, 100 * max(limit, 0)).to_pylist()
    lines = (f"{reject['file']}, row {reject['row']}: {reject['reason']}" for reject in first)
    return list(dict.fromkeys(lines))[:limit]


def rejects_csv(rejects: pa.Table, header: bool) -> bytes:
    """UTF-8. Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    file, reason = (pc.replace_substring_regex(rejects[name], *ESCAPE) for name in ("file", "reason"))
    sink = pa.BufferOutputStream()
    table = pa.table([file, rejects["row"], reason], schema=REJECT_SCHEMA)
    csv.write_csv(table, sink, csv.WriteOptions(include_header=False))
    return (b"file,row,reason\n" if header else b"") + bytes(sink.getvalue().to_pybytes())
