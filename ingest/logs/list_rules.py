"""Settles once for a file whether its text holds lists, or asks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...common.errors import InputError
from ..tables.cells import SAMPLE_ROWS, Cells, flat_lists, is_list, is_text, matches, members_of
from ..tables.names import setting
from ..values.ids import parse_ids
from ..values.lists import ListRule, Lists, look_like_lists, to_lists
from .columns import Roles
from .settings import LogSettings

_WORD = r"[^\s,;|]+"
_SEPARATED = {**{x: rf"{_WORD}(?: ?[{x}] ?{_WORD})+[{x}]?" for x in "|;,"}, " ": rf"{_WORD}(?: +{_WORD})+"}


def list_rule(path: str, cells: Cells, roles: Roles, options: LogSettings, in_records: bool) -> ListRule:
    start, separator = cells.slice(0, SAMPLE_ROWS).columns, options.list_separator
    items, others = (
        start[roles.item],
        [x for x in start if x not in (roles.item, roles.clicked, roles.single_item)],
    )
    in_text = bool(in_records or separator or is_list(items) or look_like_lists(items).sum() > len(items) / 4)
    if not in_text:
        has_clicks = in_text = bool(roles.clicked or roles.label)
        beside = [start[name] for name in (roles.timestamp, *roles.numeric) if name]
        if mark := _doubtful_separator(items, has_clicks, beside):
            example = items[matches(items, _SEPARATED[mark]).argmax()].as_py()
            raise InputError(
                f"{path}: column {roles.item!r} holds values like {example[:60]!r}, which may be lists of "
                f"items or single ids. Say which: {separator_setting(mark)} or --set "
                "logs.list_separator=none"
            )
    rule = ListRule(in_text, separator, in_records=in_records)
    if separator == "none":
        rule = ListRule(in_records, are_ids=True, in_records=in_records)
    if not (rule.in_text or is_list(items)):
        return rule
    sizes = to_lists(items, rule).sizes
    rule = replace(rule, parallel=tuple(name for name in others if _are_parallel(start[name], sizes, rule)))
    times = start[roles.timestamp] if roles.timestamp else items[:0]
    if is_list(items) and is_list(items.flatten()):  # Its pages may have a time each, and still be pages.
        times = times.flatten() if is_list(times) and is_list(times.flatten()) else items[:0]
    found = to_lists(flat_lists(times), rule if roles.timestamp in rule.parallel else ListRule())
    return replace(rule, are_sessions=len(_distinct_members(found)) > np.count_nonzero(found.sizes))


def separator_setting(mark: str) -> str:
    return setting("logs.list_separator", "space" if mark == " " else mark)


def may_be_lists(cells: pa.Array) -> bool:
    if not is_text(cells):
        return is_list(cells)
    return bool(look_like_lists(cells).any() or _marks(cells))


def proven_separator(items: pa.Array, others: Sequence[pa.Array], are_shown: bool = False) -> str | None:
    """The members carry labels, or another column has a number or a time for each of them."""
    for mark in _marks(items):
        members = to_lists(items, rule := ListRule(True, mark))
        for other in (to_lists(each, rule) for each in others if is_text(each) and len(each) == len(items)):
            are_values = matches(other.values, r"(?i)[-\d.]+|\d{4}-\d\d-\d\d.*|true|false")
            if (other.sizes == members.sizes)[members.sizes > 1].mean() >= 0.9 and are_values.mean() >= 0.9:
                return mark
        if are_labelled(members, are_shown):
            return mark
    return None


def find_shown(pages: pa.Array, chosen: pa.Array, separator: str | None) -> ListRule | None:
    """How to read `pages`, if they are lists that hold the items of `chosen`, row by row."""
    rows = np.flatnonzero(to_lists(pages[: len(chosen)]).sizes)[:SAMPLE_ROWS]
    pages, chosen = flat_lists(pages.take(rows)), flat_lists(chosen.take(rows))
    for mark in {None: [None, *_marks(pages)], "none": []}.get(separator, [separator]):
        shown, picked = (to_lists(each, ListRule(True, mark)) for each in (pages, chosen))
        wanted = _distinct_members(picked)
        is_longer = len(shown.values) > max(np.count_nonzero(shown.sizes), len(picked.values))
        if is_longer and len(wanted.merge(_distinct_members(shown))) > 0.8 * len(wanted):
            return ListRule(True, mark)
    return None


def are_labelled(members: Lists, are_shown: bool = False) -> bool:
    """Whether items end in their reward, as in N12-1, and not in the number of a variant.

    Unless the column's name says that they `are_shown`, some item must occur with both labels.
    """
    if not (is_text(members.values) and len(members.values) and matches(members.values, r".+[-:][01]").all()):
        return False
    stems = replace(members, values=pc.utf8_slice_codeunits(members.values, 0, -2))
    has_both = len(stems.values.unique()) < len(members.values.unique()) and members.sizes.max() > 1
    return len(_distinct_members(stems)) >= 0.95 * len(_distinct_members(members)) and bool(
        are_shown or has_both
    )


def _marks(cells: pa.Array) -> list[str]:
    return [
        x
        for x, joined in _SEPARATED.items()
        if is_text(cells) and matches(cells, joined).sum() > len(cells) / 20
    ]


def _doubtful_separator(items: pa.Array, has_clicks: bool, others: Sequence[pa.Array]) -> str | None:
    """The members of lists change places from row to row, while the parts of an id like shop|sku stay put."""
    for mark in _marks(items):
        joined = items.filter(pa.array(matches(items, _SEPARATED[mark]))).unique().to_pylist()
        lists = [[member.strip() for member in text.split(mark)] for text in joined]
        firsts = {first for first, *_ in lists}
        moving = len(firsts & {member for _, *rest in lists for member in rest})
        # Titles have spaces too, so words without a digit count only if nearly all of them move.
        are_words = mark == " " and not all(any(map(str.isdigit, x)) for members in lists for x in members)
        if moving >= max(3, 0.9 * len(firsts) * are_words) or (has_clicks and not are_words):
            return mark
    return proven_separator(items, others)


def _are_parallel(cells: pa.Array, sizes: np.ndarray, rule: ListRule) -> bool:
    """Whether text holds as many values as each row has items, and not by chance, as a date's parts may."""
    if not (rule.in_text and is_text(cells)):
        return False
    found, several = to_lists(cells, rule), sizes > 1
    if not several.any():
        return bool(look_like_lists(cells).all())
    are_times = matches(found.values, r"\d{9}.*|\d{4}-\d\d-\d\d.*").all()
    is_telling = are_times or look_like_lists(cells).any() or len(np.unique(sizes[sizes > 0])) > 1
    return bool(is_telling and (found.sizes == sizes)[several].mean() >= 0.9)


def _distinct_members(lists: Lists) -> pd.DataFrame:
    members = parse_ids(lists.values)[0] if len(lists.values) else pa.array([], pa.string())
    return pd.DataFrame({"row": members_of(lists.sizes)[0], "member": members.to_pandas()}).drop_duplicates()
