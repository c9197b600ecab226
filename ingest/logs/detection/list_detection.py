"""Decides once for a file whether its text holds lists, or asks. A separator is never guessed."""

import logging
import shlex

import pyarrow as pa

from ....common.errors import InputError
from ..cells import Cells, is_list, is_text, matches, spread_sample
from ..columns import Roles
from ..settings import LogSettings
from ..values.lists import ListRule, look_like_lists

_WORD = r"[^\s,;|]+"
# Titles have spaces too, so words without a digit count only if nearly all of them change places.
_PHRASE = rf"{_WORD}(?: +{_WORD})+"
_CODE = r"[^\s,;|]*\d[^\s,;|]*"
_SEPARATED = {
    **{mark: rf"{_WORD}(?: ?[{mark}] ?{_WORD})+[{mark}]?" for mark in "|;,"},
    " ": rf"{_CODE}(?: +{_CODE})+",
}


def detect_list_rule(path: str, cells: Cells, roles: Roles, options: LogSettings) -> ListRule:
    if options.list_separator == "none":
        return ListRule(are_ids=True)
    if options.list_separator:
        return ListRule(in_text=True, separator=options.list_separator)
    items = spread_sample(cells.columns[roles.item])
    if is_list(items) or look_like_lists(items).sum() > len(items) / 4:
        return ListRule(in_text=True)
    if is_text(items):
        _check_separators(f"{path}: column {roles.item!r}", items, has_clicks=bool(roles.clicked))
    return ListRule(in_text=bool(roles.clicked))


def may_be_lists(cells: pa.Array) -> bool:
    if not is_text(cells):
        return is_list(cells)
    return bool(look_like_lists(cells).any() or matches(cells, "|".join(_SEPARATED.values())).any())


def _check_separators(where: str, items: pa.Array, has_clicks: bool) -> None:
    for mark, pattern in [*_SEPARATED.items(), (" ", _PHRASE)]:
        joined = items.filter(pa.array(matches(items, pattern)))
        if len(joined) <= len(items) / 20:
            continue
        moving, first = _first_members(joined, mark)
        if pattern == _PHRASE and moving < max(3, 0.9 * first):
            continue
        setting = shlex.quote(f"logs.list_separator={'space' if mark == ' ' else mark}")
        message = (
            f"{where} holds values like {joined[0].as_py()[:60]!r}, which may be lists of items or single "
            f"ids. Say which: --set {setting} or --set logs.list_separator=none"
        )
        if has_clicks or moving >= 3:
            raise InputError(message)
        logging.getLogger(__name__).warning("%s. Until then they are single ids.", message)


def _first_members(joined: pa.Array, mark: str) -> tuple[int, int]:
    """How many also come later in a value, and of how many. The parts of an id like shop|sku stay put."""
    lists = [[member.strip() for member in text.split(mark)] for text in joined.unique().to_pylist()]
    firsts = {first for first, *_ in lists}
    return len(firsts & {member for _, *rest in lists for member in rest}), len(firsts)
