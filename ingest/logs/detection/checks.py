"""Looks through a file's first rows for cells that would read without complaint, but wrongly."""

import json
import logging
import shlex

import numpy as np
import pyarrow as pa

from ....common.errors import InputError
from ..cells import Cells, is_among, is_empty, is_text, matches, spread_sample
from ..columns import Roles
from ..values.nulls import NOT_AVAILABLE, NULLS
from ..values.numerals import AMBIGUOUS, detect_decimal, parse_numbers

# Fewer rows than this prove nothing about a column, and are left to be rejected one by one.
_ENOUGH_ROWS = 10


def check_shape(path: str, cells: Cells) -> None:
    """A fault in nearly every row lies in the settings, and is best reported before a run starts."""
    rows = np.unique(cells.rows)
    faults = {row: f"Row {row} {reason}" for row, reason in cells.broken.items()}
    faults |= {row: f"In row {row}, {cells.faults[row]}" for row in rows[np.isin(rows, list(cells.faults))]}
    count = len(rows) + len(cells.broken)
    if count >= _ENOUGH_ROWS and len(faults) > 0.9 * count:
        raise InputError(f"{path} cannot be used. {faults[min(faults)]}, and most other rows are as bad.")


def check_events(path: str, cells: Cells, roles: Roles) -> None:
    for name, _ in () if roles.reward_values else roles.reward:
        values = spread_sample(cells.columns[name])
        if len(values) < _ENOUGH_ROWS or not is_text(values):
            continue
        values = values.filter(pa.array(~is_among(values, (*NULLS, *NOT_AVAILABLE))))
        if len(values) and matches(values, r"\pL.*").all() and np.isnan(parse_numbers(values, ".")).all():
            events = json.dumps(dict.fromkeys(values.unique().to_pylist()[:8], 1), ensure_ascii=False)
            section = "feedback" if roles.kind == "feedback" else "columns"
            raise InputError(
                f"{path}: column {name!r} holds names, not numbers. Give each its worth, in place of these "
                f"ones: --set {shlex.quote(f'{section}.reward_values={events}')}"
            )


def check_ids(path: str, cells: Cells, roles: Roles) -> None:
    for name in filter(None, (roles.user, roles.item)):
        ids = spread_sample(cells.columns[name])
        if not is_text(ids):
            continue
        escapes = r'=".*"|.*\\".*' + r"|\\N" * (name == roles.item)
        if (escaped := matches(ids, escapes)).any():
            logging.getLogger(__name__).warning(
                "%s: column %r holds ids like %s, which look escaped by a database or a spreadsheet. They "
                "are read as they stand. Export them as plain text, with nothing for a missing one.",
                path,
                name,
                ids[escaped.argmax()],
            )
        floats = matches(ids, r"\d+\.0")
        rounded = matches(ids, r"\d[.,]\d+(?:E\+[12]\d|e\+1[6-9])")
        if rounded.any() or (floats.any() and (floats | is_empty(ids)).all()):
            logging.getLogger(__name__).warning(
                "%s: column %r holds ids like %s, which look saved as floats. Ids are text, so these will "
                "not match the whole numbers. Export them as text or integers.",
                path,
                name,
                ids[(rounded if rounded.any() else floats).argmax()],
            )


def decide_decimal(path: str, cells: Cells, roles: Roles, delimiter: str | None) -> str | None:
    """The decimal mark that the numbers prove. None if they prove neither, and it makes no difference."""
    spellings = {name: cells.columns[name].unique() for name in roles.numeric if is_text(cells.columns[name])}
    if decimal := detect_decimal(spellings.values()):
        return decimal
    # Semicolons are the delimiter where a point groups thousands.
    doubtful = AMBIGUOUS.replace("},", "}[.,]") if delimiter == ";" else AMBIGUOUS
    for name, values in spellings.items():
        if (found := matches(values, doubtful)).any():
            raise InputError(
                f"{path}: column {name!r} holds {values[found.argmax()]}, where the mark may start the "
                "decimals or group thousands. Name the decimal mark: --set logs.decimal=point or "
                "--set logs.decimal=comma"
            )
    return None
