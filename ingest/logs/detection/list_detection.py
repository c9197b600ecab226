"""Decides once for a file whether its text holds lists, or asks. A separator is guessed only with proof."""

import itertools
import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ....common.errors import InputError
from ..cells import SAMPLE_ROWS, Cells, flat_lists, is_list, is_text, matches, spread_sample
from ..columns import Roles
from ..settings import LogSettings
from ..values.ids import parse_ids
from ..values.lists import ListRule, Lists, look_like_lists, to_lists
from .advice import setting

_WORD = r"[^\s,;|]+"
# Titles have spaces too, so words without a digit count only if nearly all of them change places.
_PHRASE = rf"{_WORD}(?: +{_WORD})+"
_CODE = r"[^\s,;|]*\d[^\s,;|]*"
_SEPARATED = {
    **{mark: rf"{_WORD}(?: ?[{mark}] ?{_WORD})+[{mark}]?" for mark in "|;,"},
    " ": rf"{_CODE}(?: +{_CODE})+",
}
SEPARATORS = tuple(_SEPARATED)


def detect_list_rule(
    path: str, cells: Cells, roles: Roles, options: LogSettings, in_records: bool
) -> ListRule:
    rule = _rule_of_items(path, cells, roles, options)
    rule = replace(rule, in_text=rule.in_text or in_records, in_records=in_records)
    if not (rule.in_text or is_list(cells.columns[roles.item])):
        return rule
    start = cells.slice(0, SAMPLE_ROWS).columns
    sizes = to_lists(start[roles.item], rule).sizes
    others = [name for name in start if name not in (roles.item, roles.clicked, roles.single_item)]
    rule = replace(rule, parallel=tuple(name for name in others if are_parallel(start[name], sizes, rule)))
    if not roles.timestamp:
        return rule
    times = start[roles.timestamp]
    if is_list(items := start[roles.item]) and is_list(items.flatten()):
        if not (is_list(times) and is_list(times.flatten())):
            return rule
        times = times.flatten()
    found = to_lists(flat_lists(times), rule if roles.timestamp in rule.parallel else ListRule())
    return replace(rule, are_sessions=len(_distinct_members(found)) > np.count_nonzero(found.sizes))


def are_parallel(cells: pa.Array, sizes: np.ndarray, rule: ListRule) -> bool:
    """Whether text holds as many values as each row has items, and not by chance, as a date's parts may."""
    if not (rule.in_text and is_text(cells)):
        return False
    found, several = to_lists(cells, rule), sizes > 1
    if not several.any():
        return bool(look_like_lists(cells).all())
    if (found.sizes == sizes)[several].mean() < 0.9:
        return False
    are_times = matches(found.values, r"\d{9}.*|\d{4}-\d\d-\d\d.*").all()
    return bool(are_times or look_like_lists(cells).any() or len(np.unique(sizes[sizes > 0])) > 1)


def parallel_separator(items: pa.Array, others: Sequence[pa.Array]) -> str | None:
    """The mark that splits the items, and another column into as many numbers or times."""
    if not is_text(items) or look_like_lists(items).any():
        return None
    for mark, other in itertools.product(SEPARATORS, filter(is_text, others)):
        rule = ListRule(in_text=True, separator=mark)
        sizes, found = to_lists(items, rule).sizes, to_lists(other, rule)
        is_even = len(other) == len(items) and (sizes > 1).any() and (found.sizes == sizes).mean() >= 0.9
        if is_even and matches(found.values, r"(?i)[-\d.]+|\d{4}-\d\d-\d\d.*|true|false").mean() >= 0.9:
            return mark
    return None


def find_shown(pages: pa.Array, chosen: pa.Array, options: LogSettings) -> ListRule | None:
    """How to read `pages`, if they are lists that hold the items of `chosen`, row by row."""
    if options.list_separator == "none":
        return None
    rows = np.flatnonzero(to_lists(pages[: len(chosen)], ListRule()).sizes)[:SAMPLE_ROWS]
    pages, chosen = flat_lists(pages.take(rows)), flat_lists(chosen.take(rows))
    for separator in [options.list_separator] if options.list_separator else [None, *SEPARATORS]:
        rule = ListRule(in_text=True, separator=separator)
        shown, picked = to_lists(pages, rule), to_lists(chosen, rule)
        if len(shown.values) <= np.count_nonzero(shown.sizes) or len(picked.values) >= len(shown.values):
            continue
        wanted = _distinct_members(picked)
        if len(wanted.merge(_distinct_members(shown))) > 0.8 * len(wanted):
            return rule
    return None


def are_labelled(members: Lists, is_named_so: bool) -> bool:
    """Whether items end in their reward, as in N12-1, and not in the number of a variant.

    Unless the column's name speaks for it, some item must occur with both labels.
    """
    if (
        not is_text(members.values)
        or not len(members.values)
        or not matches(members.values, r".+[-:][01]").all()
    ):
        return False
    stems = replace(members, values=pc.utf8_slice_codeunits(members.values, 0, -2))
    if len(_distinct_members(stems)) < 0.95 * len(_distinct_members(members)):
        return False
    has_both = len(stems.values.unique()) < len(members.values.unique())
    return bool(is_named_so or (has_both and members.sizes.max() > 1))


def _distinct_members(lists: Lists) -> pd.DataFrame:
    rows = np.repeat(np.arange(len(lists.sizes)), lists.sizes)
    return pd.DataFrame({"row": rows, "member": parse_ids(lists.values)[0].to_pandas()}).drop_duplicates()


def _rule_of_items(path: str, cells: Cells, roles: Roles, options: LogSettings) -> ListRule:
    if options.list_separator == "none":
        return ListRule(are_ids=True)
    if options.list_separator:
        return ListRule(in_text=True, separator=options.list_separator)
    items = spread_sample(cells.columns[roles.item])
    if is_list(items) or look_like_lists(items).sum() > len(items) / 4:
        return ListRule(in_text=True)
    has_clicks = bool(roles.clicked or roles.label)
    if is_text(items):
        others = [cells.columns[name] for name in filter(None, (roles.timestamp, *roles.numeric))]
        _check_separators(
            f"{path}: column {roles.item!r}", items, has_clicks, list(map(spread_sample, others))
        )
    return ListRule(in_text=has_clicks)


def may_be_lists(cells: pa.Array) -> bool:
    if not is_text(cells):
        return is_list(cells)
    return bool(look_like_lists(cells).any() or matches(cells, "|".join(_SEPARATED.values())).any())


def _check_separators(where: str, items: pa.Array, has_clicks: bool, others: Sequence[pa.Array]) -> None:
    for mark, pattern in [*_SEPARATED.items(), (" ", _PHRASE)]:
        joined = items.filter(pa.array(matches(items, pattern)))
        if len(joined) <= len(items) / 20:
            continue
        moving, first = _first_members(joined, mark)
        is_labelled = are_labelled(to_lists(items, ListRule(in_text=True, separator=mark)), is_named_so=False)
        has_clicks = has_clicks or is_labelled or parallel_separator(items, others) == mark
        if pattern == _PHRASE and moving < max(3, 0.9 * first):
            continue
        split = setting("logs.list_separator", ListRule(separator=mark).separator_name)
        message = (
            f"{where} holds values like {joined[0].as_py()[:60]!r}, which may be lists of items or single "
            f"ids. Say which: {split} or --set logs.list_separator=none"
        )
        if has_clicks or moving >= 3:
            raise InputError(message)
        logging.getLogger(__name__).warning("%s. Until then they are single ids.", message)


def _first_members(joined: pa.Array, mark: str) -> tuple[int, int]:
    """How many also come later in a value, and of how many. The parts of an id like shop|sku stay put."""
    lists = [[member.strip() for member in text.split(mark)] for text in joined.unique().to_pylist()]
    firsts = {first for first, *_ in lists}
    return len(firsts & {member for _, *rest in lists for member in rest}), len(firsts)
