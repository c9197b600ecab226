"""Decides once for a file whether its text holds lists, or asks. A separator is never guessed."""

import logging
import shlex

import pyarrow as pa

from ...models.errors import InputError
from .cells import Cells, is_list, is_text, matches, spread_sample
from .columns import Roles
from .lists import ListRule, look_like_lists
from .settings import LogSettings

_WORD = r"[^\s,;|]+"
# Titles have spaces too, so between spaces only words with a digit count.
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
    for mark, pattern in _SEPARATED.items():
        joined = items.filter(pa.array(matches(items, pattern)))
        if len(joined) <= len(items) / 20:
            continue
        setting = shlex.quote(f"logs.list_separator={'space' if mark == ' ' else mark}")
        message = (
            f"{where} holds values like {joined[0].as_py()[:60]!r}, which may be lists of items or single "
            f"ids. Say which: --set {setting} or --set logs.list_separator=none"
        )
        if has_clicks or _members_move(joined, mark):
            raise InputError(message)
        logging.getLogger(__name__).warning("%s. Until then they are single ids.", message)


def _members_move(joined: pa.Array, mark: str) -> bool:
    """An item comes first on one page and later on another. The parts of an id like shop|sku stay put."""
    lists = [[member.strip() for member in text.split(mark)] for text in joined.unique().to_pylist()]
    return len({first for first, *_ in lists} & {member for _, *rest in lists for member in rest}) >= 3
