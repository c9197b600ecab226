"""Looks through a file's first rows for cells that would read without complaint, but wrongly."""

import logging

from ...models.errors import InputError
from .cells import Cells, is_empty, is_text, matches, spread_sample
from .columns import Roles
from .numerals import AMBIGUOUS, detect_decimal

_LIST = r"\[.*,.*\]|\[\s*['\"].*\]|\[\d+(?:\s+\d+)+\]|\{.*,.*\}"


def check_ids(path: str, cells: Cells, roles: Roles) -> None:
    items = spread_sample(cells.columns[roles.item])
    # Read as an id, each page's list would become an item of its own.
    if is_text(items) and (lists := matches(items, _LIST)).sum() > len(items) / 4:
        raise InputError(
            f"{path}: column {roles.item!r} holds lists such as {items[lists.argmax()].as_py()[:60]!r}, "
            "which are not supported. Write one row for each impression, and name the page's id in "
            "columns.request."
        )
    for name in filter(None, (roles.user, roles.item)):
        ids = spread_sample(cells.columns[name])
        if not is_text(ids):
            continue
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
