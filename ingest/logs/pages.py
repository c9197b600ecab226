"""Expands a row that holds a page or a session into a row for each impression."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..tables.cells import Cells, flat_lists, is_empty, is_list, is_text, list_sizes, make_lists, members_of
from ..tables.limits import MAX_LIST_VALUES, MAX_VALUE_BYTES, check_sizes
from ..values.ids import parse_ids
from ..values.lists import ListRule, Lists, to_lists
from ..values.nulls import blank
from .columns import Roles
from .slates import as_served
from .usual_names import usual_names

BATCH_IMPRESSIONS = 1 << 17
LABELLED = r"(?s)^(?P<item>.+?)[-:](?P<label>\d+(?:\.\d+)?)$"
_UNREADABLE = "is not a JSON or Python list (for another kind, set logs.list_separator)"
_NO_PLACE = -1


def expand_pages(
    path: str, cells: Cells, roles: Roles, rule: ListRule, decimal: str | None
) -> Iterator[Cells]:
    """The impressions of a row share its number. A page with no readable item stays as one row."""
    cells = as_served(path, cells) if roles.is_ours else with_single_items(cells, roles)
    if not (rule.in_text or roles.clicked or roles.label or any(map(is_list, cells.columns.values()))):
        for name, values in cells.columns.items():
            _check_values(path, name, cells.rows, values)
        yield cells
        return
    items = flat_lists(cells.columns[roles.item])
    sizes = np.ones(len(items))
    if is_list(items):
        sizes = np.maximum(list_sizes(items), list_sizes(cells.columns[roles.item]))
        check_sizes(path, roles.item, cells.rows, sizes, MAX_LIST_VALUES, "values in a list")
    elif is_text(items):
        sizes = pc.binary_length(items).to_numpy() / 4  # a generous estimate
    cuts = np.flatnonzero(np.diff(np.cumsum(sizes) // BATCH_IMPRESSIONS)) + 1
    for start, end in itertools.pairwise([0, *cuts.tolist(), len(items)]):
        pages = _to_pages(cells.slice(start, end), roles.item)
        if rule.in_records:
            pages = pages.filter(has_items(pages, roles.item))
        if len(pages.rows) or pages.broken:
            yield _expand(path, pages, roles, rule, decimal or ".")


def amounts_of(roles: Roles, rule: ListRule) -> list[str]:
    """The columns that need a value for each item, as one for a whole page does not say whose it is.

    An event is different where it lists its own items, as a purchase does, or names the one that it is of.
    """
    shared = [roles.clicked, roles.event]
    if roles.reward_values and len(roles.reward) == 1 and (rule.in_records or roles.clicked):
        shared.append(roles.reward[0][0])
    return [name for name in roles.numeric if name not in shared]


def with_single_items(cells: Cells, roles: Roles) -> Cells:
    """In a stream, a page lists its items, and a click often names its own in another column."""
    if not roles.single_item:
        return cells
    columns = dict(cells.columns)
    single, items = columns.pop(roles.single_item), columns[roles.item]
    if is_list(single) or (is_list(items) and is_list(items.flatten())):
        return replace(cells, columns=columns)
    single, found = parse_ids(single)[0], to_lists(items)
    is_alone = (found.sizes == 0) & ~is_empty(single)
    if is_alone.any() and is_list(items):
        members = pa.concat_arrays([parse_ids(found.values)[0], single.filter(pa.array(is_alone))])
        order = np.argsort(np.append(members_of(found.sizes)[0], np.flatnonzero(is_alone)), kind="stable")
        columns[roles.item] = make_lists(found.sizes + is_alone, members.take(order))
    elif is_alone.any():
        columns[roles.item] = pc.if_else(is_alone, single, parse_ids(items)[0])
    return replace(cells, columns=columns)


def has_items(cells: Cells, item: str) -> np.ndarray:
    """A row with a fault counts, so that it is rejected."""
    sizes = to_lists(flat_lists(cells.columns[item])).sizes
    return np.asarray((sizes > 0) | np.isin(cells.rows, list(cells.faults)))


def _to_pages(cells: Cells, item: str) -> Cells:
    """Gives each page of a session a row. What the session says once holds for all its pages."""
    while is_list(items := cells.columns[item]) and is_list(items.flatten()):
        sizes, faults, columns = list_sizes(items), dict(cells.faults), {}
        sizes = np.maximum(sizes, np.isin(cells.rows, list(faults)))
        row, place = members_of(sizes)
        for name, values in cells.columns.items():
            found = to_lists(values)
            is_shared = (found.sizes == 1) & (not is_list(found.values))
            columns[name] = found.pick(row, np.where(is_shared[row], 0, place))
            for index in np.flatnonzero((found.sizes != sizes) & (found.sizes > 0) & ~is_shared):
                fault = f"{name} holds {found.sizes[index]} values for {sizes[index]} pages"
                faults.setdefault(cells.rows[index], fault)
        cells = Cells(columns, cells.rows[row], cells.broken, faults)
    return cells


def _expand(path: str, cells: Cells, roles: Roles, rule: ListRule, decimal: str) -> Cells:
    faults = dict(cells.faults)
    amounts = amounts_of(roles, rule)
    lists = {}
    for name, values in cells.columns.items():
        is_split = name in (roles.item, roles.clicked, *amounts, *rule.parallel)
        values = blank(values) if name == roles.clicked else values
        if is_list(values) and is_list(inner := values.flatten()):
            for row in np.repeat(cells.rows, list_sizes(values))[list_sizes(inner) != 1]:
                if name != roles.clicked:
                    faults.setdefault(row, f"{name} is nested more deeply than {roles.item}")
            values = flat_lists(values)
        found = to_lists(values, rule if is_split else ListRule(), decimal if name in amounts else ".")
        check_sizes(path, name, cells.rows, found.sizes, MAX_LIST_VALUES, "values in a list")
        _check_values(path, name, np.repeat(cells.rows, found.sizes), found.values)
        for index in np.flatnonzero(found.unreadable):
            faults.setdefault(cells.rows[index], f"{name} {values[index].as_py()[:60]!r} {_UNREADABLE}")
        lists[name] = found

    shown = lists[roles.item]
    sizes = np.maximum(shown.sizes, 1)
    page, position = members_of(sizes)
    places = np.full(len(page), _NO_PLACE) if rule.are_sessions else position + 1
    columns = {}
    for name, found in lists.items():
        is_shared = (found.sizes == 1) & (
            name not in amounts and not (rule.are_sessions and name == roles.timestamp)
        )
        columns[name] = found.pick(page, np.where(is_shared[page], 0, position))
        is_uneven = (found.sizes != sizes) & (found.sizes > 0) & ~is_shared
        advice = "give one for each item, or " + ("see columns.clicked" if name in amounts else "one in all")
        for index in np.flatnonzero(is_uneven) if name != roles.clicked else ():
            fault = f"{name} holds {found.sizes[index]} values in place of {sizes[index]} ({advice})"
            faults.setdefault(cells.rows[index], fault)
    if roles.label:
        columns[roles.item], columns[roles.label], unlabelled = _labels(columns[roles.item], decimal)
        for row in cells.rows[page[unlabelled]]:
            faults.setdefault(row, f"{roles.item} has a member that is not an id and its label, as N12-1 is")
    if roles.clicked:
        # An event that was logged without its page still shows its own item.
        is_alone = ((shown.sizes == 0) & ~shown.unreadable & (lists[roles.clicked].sizes == 1))[page]
        if usual_names("item", [roles.clicked]) and is_alone.any():
            chosen, others = (parse_ids(columns[name])[0] for name in (roles.clicked, roles.item))
            columns[roles.item], places[is_alone] = pc.if_else(is_alone, chosen, others), _NO_PLACE
        columns[roles.clicked], strays = _clicks(columns[roles.item], page, lists[roles.clicked])
        for index, item in strays:
            faults.setdefault(
                cells.rows[index],
                f"{roles.clicked} names {item[:60]!r}, which is not in {roles.item} (a flag for each item "
                "belongs in columns.reward, not columns.clicked)",
            )
    return Cells(columns, cells.rows[page], cells.broken, faults, places)


def _labels(members: pa.Array, decimal: str) -> tuple[pa.Array, pa.Array, np.ndarray]:
    """The items, their labels, and a mask of the members that have none."""
    text = parse_ids(members)[0]
    items, labels = pc.extract_regex(text, LABELLED).flatten()
    unlabelled = is_empty(labels.fill_null("")) & ~is_empty(text)
    return items.fill_null(""), pc.replace_substring(labels.fill_null(""), ".", decimal), unlabelled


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
