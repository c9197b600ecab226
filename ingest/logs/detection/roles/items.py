"""Guesses what was shown: a column of items, or of the pages that they were on."""

import re

from .....common.errors import InputError
from ...values.lists import ListRule, to_lists
from ..advice import setting
from ..list_detection import SEPARATORS, are_labelled, find_shown, parallel_separator
from ..names import fold, single_of, usual_names
from ..samples import Sample

_ENOUGH_ROWS = 50
_PAST = re.compile("hist|prev|past|recent|context|seed|source|anchor")


def rank_items(sample: Sample, free: list[str]) -> list[str]:
    """A column that is empty or never changes is no item, and neither is what a user saw before."""
    named = sample.named("item", free)
    if len(named) < 2:
        return named
    rewarded = {sample.list_of(name) for role in ("reward", "event") for name in usual_names(role, free)}
    counts = {name: sample.count(name) for name in named}
    first, second, *_ = ranked = sorted(
        named,
        key=lambda name: (
            min(counts[name][0], 2) < max(min(distinct, 2) for distinct, _ in counts.values()),
            bool(_PAST.search(fold(name.rpartition(".")[0]))),
            sample.list_of(name) not in rewarded - {None} or None in rewarded,
        ),
    )
    for name in filter(sample.holds_lists, ranked):
        # Where some rows list their items and the others name one, the list stands for both.
        if single_of(name, [first]) and sample.count(first)[1] < 0.9 * len(sample.start(first)):
            return [name, *(other for other in ranked if other != name)]
    (distinct, cells), (fewer, _) = counts[first], counts[second]
    if distinct == cells >= _ENOUGH_ROWS and 1 < fewer < cells / 2 and not sample.holds_lists(first):
        raise InputError(
            f"{sample.path}: no value of {first!r} recurs, so it may number the rows, while those of "
            f"{second!r} do. Say which is the item: {setting('columns.item', second)} or "
            f"{setting('columns.item', first)}"
        )
    return ranked


def find_page(sample: Sample, item: str | None, free: list[str]) -> tuple[str, str, str | None] | None:
    """A list of what was shown, the column that names what was chosen from it, and any separator."""
    items = usual_names("item", free)
    for shown in [item] if item else usual_names("shown", free):
        # Where the list is the only candidate, its clicks are found with the other rewards.
        for chosen in usual_names("clicked", free) + items if set(items) - {shown} else ():
            if chosen != shown and (
                rule := find_shown(sample.start(shown, None), sample.start(chosen, None), sample.options)
            ):
                return shown, chosen, rule.separator
    return None


def find_separator(sample: Sample, item: str) -> str | None:
    """Only with proof: the members carry labels, or times or rewards come one for each of them."""
    items = sample.start(item)
    if sample.options.list_separator or not sample.holds_lists(item):
        return None
    for separator in SEPARATORS:
        members = to_lists(items, ListRule(in_text=True, separator=separator))
        is_split = len(members.values) > len(to_lists(items, ListRule(in_text=True)).values)
        if is_split and are_labelled(members, bool(usual_names("shown", [item]))):
            return separator
    others = [name for role in ("timestamp", "reward") for name in sample.named(role, sample.header)]
    return parallel_separator(items, [sample.start(name) for name in others])
