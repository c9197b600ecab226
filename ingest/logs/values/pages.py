"""Expands a row that holds a page of items into a row for each impression."""

import itertools
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..cells import Cells, is_empty, is_list, is_text
from ..columns import Roles
from ..limits import MAX_LIST_VALUES, MAX_VALUE_BYTES, check_sizes
from .ids import parse_ids
from .lists import ListRule, Lists, to_lists

BATCH_IMPRESSIONS = 1 << 17
_UNREADABLE = "is not a JSON or Python list (for another kind, set logs.list_separator)"


def expand_pages(
    path: str, cells: Cells, roles: Roles, rule: ListRule, decimal: str | None
) -> Iterator[Cells]:
    """The impressions of a page share its row number. A page with no readable item stays as one row."""
    if not (rule.in_text or roles.clicked or any(map(is_list, cells.columns.values()))):
        for name, values in cells.columns.items():
            _check_values(path, name, cells.rows, values)
        yield cells
        return
    items = cells.columns[roles.item]
    sizes = np.ones(len(items))
    if is_list(items):
        sizes = pc.list_value_length(items).fill_null(0).to_numpy()
    elif is_text(items):
        sizes = pc.binary_length(items).to_numpy() / 4  # a generous estimate
    cuts = np.flatnonzero(np.diff(np.cumsum(sizes) // BATCH_IMPRESSIONS)) + 1
    for start, end in itertools.pairwise([0, *cuts.tolist(), len(items)]):
        yield _expand(path, cells.slice(start, end), roles, rule, decimal or ".")


def _expand(path: str, cells: Cells, roles: Roles, rule: ListRule, decimal: str) -> Cells:
    faults = dict(cells.faults)
    parallel = [name for name in roles.numeric if name not in (roles.clicked, roles.event)]
    per_item = {roles.item, roles.clicked, *parallel}
    lists = {}
    for name, values in cells.columns.items():
        found = to_lists(
            values, rule if name in per_item else ListRule(), decimal if name in parallel else "."
        )
        check_sizes(path, name, cells.rows, found.sizes, MAX_LIST_VALUES, "values in a list")
        _check_values(path, name, np.repeat(cells.rows, found.sizes), found.values)
        for index in np.flatnonzero(found.unreadable):
            faults.setdefault(cells.rows[index], f"{name} {values[index].as_py()[:60]!r} {_UNREADABLE}")
        lists[name] = found

    sizes = np.maximum(lists[roles.item].sizes, 1)
    page = np.repeat(np.arange(len(sizes)), sizes)
    position = np.arange(len(page)) - (np.cumsum(sizes) - sizes)[page]
    columns = {}
    for name, found in lists.items():
        columns[name] = found.pick(page, position if name in per_item else np.zeros_like(page))
        if name in (roles.item, roles.clicked):
            continue
        # One reward for a whole page does not say which item earned it, so it is never spread.
        expected = sizes if name in per_item else np.ones_like(sizes)
        advice = "give one for each item, or see columns.clicked" if name in per_item else "give one"
        for index in np.flatnonzero((found.sizes != expected) & (found.sizes > 0)):
            fault = f"{name} holds {found.sizes[index]} values in place of {expected[index]} ({advice})"
            faults.setdefault(cells.rows[index], fault)
    if roles.clicked:
        columns[roles.clicked], strays = _clicks(columns[roles.item], page, lists[roles.clicked])
        for index, item in strays:
            faults.setdefault(
                cells.rows[index],
                f"{roles.clicked} names {item[:60]!r}, which is not in {roles.item} (a flag for each item "
                "belongs in columns.reward, not columns.clicked)",
            )
    return Cells(columns, cells.rows[page], cells.broken, faults, position + 1)


def _clicks(items: pa.Array, page: np.ndarray, clicked: Lists) -> tuple[pa.Array, list[tuple[int, str]]]:
    """Whether each impression was clicked, and by page the clicked items that were not shown."""
    clicked_ids = parse_ids(clicked.values)[0]
    clicked_page = np.repeat(np.arange(len(clicked.sizes)), clicked.sizes)
    codes = pa.concat_arrays([parse_ids(items)[0], clicked_ids]).dictionary_encode().indices.to_numpy()
    keys = np.append(page, clicked_page) * len(codes) + codes
    shown, chosen = keys[: len(page)], keys[len(page) :]
    strays = np.flatnonzero(~np.isin(chosen, shown) & ~is_empty(clicked_ids))
    return pa.array(np.isin(shown, chosen)), [(clicked_page[at], clicked_ids[at].as_py()) for at in strays]


def _check_values(path: str, name: str, rows: np.ndarray, values: pa.Array) -> None:
    if is_text(values):
        check_sizes(
            path, name, rows, pc.binary_length(values).to_numpy(), MAX_VALUE_BYTES, "bytes in a value"
        )
