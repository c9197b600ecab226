"""For each role, the columns that could have it, the likeliest first. Where two fit, it asks."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...common.errors import InputError
from ..logs.usual_names import single_of, usual_names
from ..tables.names import fold, setting
from ..values.dates import DAY, hold_clocks
from ..values.nulls import NO_ID
from .events import holds_known_events
from .samples import Sample

_ENOUGH_ROWS, _ENOUGH_REPEATS = 50, 10
_PAST = re.compile("hist|prev|past|recent|context|seed|source|anchor")
_DURATION = re.compile("duration|length|watch|play|dwell|spent|elapsed|runtime|open|clos")
_OF_SOMEBODY = re.compile(
    r"(?!.*(req|order|impression|event|page|trans|cart|query|search)).*(id|ref|key|hash|mail)"
)


def items(sample: Sample, free: list[str]) -> list[str]:
    """A column that never changes is no item, and neither is what a user saw before."""
    rewarded = {sample.list_of(name) for role in ("reward", "event") for name in usual_names(role, free)}
    counts = {name: len(sample.values(name).unique()) for name in sample.named("item", free)}
    ranked = sorted(
        counts,
        key=lambda name: (
            -min(counts[name], 2),
            bool(_PAST.search(fold(name.rpartition(".")[0]))),
            sample.list_of(name) not in rewarded - {None} or None in rewarded,
        ),
    )
    if len(ranked) < 2:
        return ranked
    first, second, cells = *ranked[:2], len(sample.values(ranked[0]))
    # Where some rows list their items and the others name one, the list stands for both.
    if cells < 0.9 * len(sample.lists(first).sizes):
        ranked.sort(key=lambda name: not (sample.holds_lists(name) and single_of(name, [first])))
    if (
        counts[first] == cells >= _ENOUGH_ROWS
        and 1 < counts[second] < cells / 2
        and not sample.holds_lists(first)
    ):
        raise _question(
            sample, "item", f"no value of {first!r} recurs, so it may number the rows", second, first
        )
    return ranked


def times(sample: Sample, item: str, free: list[str]) -> list[str]:
    named = sample.named("timestamp", free) + list(
        filter(sample.holds_dates, usual_names("compact time", free))
    )
    # Under any other name, a large number could as well be an id.
    dates = [name for name in named if fold(name) == "timestamp" or sample.holds_dates(name)]
    parts = [
        next((x for x in free if fold(x) == part), "")
        for part in ("year", "month", "day", "hour", "minute", "second")
    ]
    if not dates and all(parts[:3]):
        return [" + ".join(parts[: [*parts, ""].index("")])]
    if not named or (not dates and hold_clocks(sample.values(named[0]))):
        dates = [name for name in free if sample.holds_words(name) and sample.holds_dates(name)]
    # A session has a start, and an item a date of its own, but only an impression's time goes with it.
    if len(dates) > 1:
        dates.sort(
            key=lambda x: (
                not sample.is_beside(x, item),
                fold(x) != "timestamp" and _describes(sample, item, x, _ENOUGH_REPEATS),
            )
        )
    if dates and "+" not in dates[0] and len(found := sample.times(dates[0])) and (found % DAY == 0).all():
        clocks = [name for name in [*usual_names("clock", free), *free] if _is_clock(sample, name)]
        dates = [f"{dates[0]} + {clock}" for clock in clocks[:1]] + dates
    return list(dict.fromkeys(dates + named))


def users(sample: Sample, item: str, free: list[str]) -> list[str]:
    """A shop or an account that many people share is no user, and neither is a column that nobody fills."""
    named = usual_names("user", free)
    if not (filled := [name for name in named if len(sample.values(name))]):
        return named
    others = [x for x in free[:100] if x not in named and _OF_SOMEBODY.fullmatch(fold(x))]
    rows = sample.frame(item, filled + others * bool(usual_names("organisation", filled)))
    rows = rows.mask(rows.isin(["", *NO_ID]))
    counts, visits = rows.nunique(), usual_names("visit", named)
    first = min(filled, key=lambda name: (name in visits, counts[name] < 2 and fold(name) != "userid"))
    for other in (name for name in rows if name not in visits and counts[name] > counts[first]):
        pairs, is_finer = rows[[first, other]].dropna().drop_duplicates(), counts[other] >= 5 * counts[first]
        if (
            usual_names("organisation", [first])
            and pairs[other].is_unique
            and (
                (other in named and not usual_names("session", [other]))
                or (is_finer and counts[other] <= len(rows) / 2)
            )
        ):
            raise _question(sample, "user", f"{first!r} may be a shop or a team", other, first)
    if counts[first] == 1 < len(rows) / 2 and usual_names("organisation", [first]):
        raise _question(
            sample, "user", f"{first!r} holds only one value, so it may be a shop or a team", "NAME", "null"
        )
    # Somebody who signs in halfway would be two users, but keeps the same cookie.
    for cookie in (name for name in usual_names("session", filled) if name not in visits):
        if (
            rows[cookie].notna().all()
            and 1 < counts[cookie] < rows[first].fillna(" " + rows[cookie]).nunique()
        ):
            first = cookie if rows[first].isna().any() else first
    return list(dict.fromkeys([first, *named]))


def rewards(sample: Sample, item: str, free: list[str], has_values: bool) -> list[str]:
    """An item's stars, or its count of likes, have the name of a reward, and are the same for everybody."""
    named = sample.named("reward", free)
    events = [name for name in sample.named("event", free) + named if sample.holds_categories(name)]
    events += [name for name in sample.named("kind", free) if holds_known_events(sample, name)]
    amounts = [name for name in named if not sample.holds_words(name)]
    found = events if has_values else amounts + list(filter(sample.holds_words, events))
    found = sorted(
        dict.fromkeys(found), key=lambda name: (not sample.is_beside(name, item), sample.table.is_entry(name))
    )
    while found and found[0] in amounts and "reward" not in found[0].lower():
        numbers, is_rating = sample.numbers(first := found[0]), bool(usual_names("rating", found[:1]))
        is_average = is_rating and bool((numbers * 2 % 1).any())
        if np.isin(numbers, (0, 1)).all():
            break
        if not _describes(sample, item, first, 1 if is_average else _ENOUGH_REPEATS):
            if is_rating and found[1:]:
                raise _question(sample, "reward", f"both {found[1]!r} and {first!r} fit", found[1], first)
            break
        if not found[1:]:
            raise _question(
                sample, "reward", f"{first!r} is the same wherever an item recurs", "NAME", "null", first
            )
        found.pop(0)
    return found


def holds_positions(sample: Sample, name: str) -> bool:
    """A page's places count up from 0 or 1, with few gaps.

    So does a rank in sales, but few rows share one.
    """
    numbers = sample.numbers(name)
    places = np.unique(numbers[numbers >= 0])
    is_whole = np.isfinite(numbers).all() and (places % 1 == 0).all()
    return bool(
        is_whole and 1 < len(places) <= len(numbers) / 2 and places[0] <= 1 == np.median(np.diff(places))
    )


def holds_probabilities(sample: Sample, name: str) -> bool:
    numbers = sample.numbers(name)
    return bool(((numbers > 0) & (numbers <= 1)).sum() > 0.9 * len(numbers))


def _describes(sample: Sample, item: str, name: str, least: int) -> bool:
    """Whether the column is the same wherever an item recurs. One that is nearly constant proves nothing."""
    rows: pd.DataFrame = sample.frame(item, [item, name])
    rows = rows[rows[name] != ""]
    before = rows.groupby(item, sort=False)[name].shift()
    is_varied = len(rows) and rows[name].value_counts().iloc[0] < 0.8 * len(rows)
    return bool(is_varied and (before == rows[name]).sum() >= max(least, 0.9 * before.notna().sum()))


def _is_clock(sample: Sample, name: str) -> bool:
    if _DURATION.search(fold(name)) or not len(sample.values(name)):
        return False
    if hold_clocks(sample.values(name)) or not usual_names("clock", [name]):
        return hold_clocks(sample.values(name))
    numbers = sample.numbers(name)
    if not (len(numbers) and ((numbers % 1 == 0) & (numbers >= 0) & (numbers < 240_000)).all()):
        return False
    hours = numbers // next(unit for unit in (1, 100, 10_000) if numbers.max() < 100 * unit)
    is_valid = hours.max() < 24 and (numbers % 100 < 60).all() and (numbers // 100 % 100 < 60).all()
    # A number that is only called time is more often a duration, which seldom fits so well.
    is_long = numbers.max() >= 10_000 or (numbers.max() >= 1000 and len(np.unique(numbers)) >= 10)
    return bool(is_valid and (is_long or not fold(name).endswith("time")))


def _question(sample: Sample, role: str, doubt: str, *choices: Sequence[str]) -> InputError:
    settings = " or ".join(setting(f"columns.{role}", str(choice)) for choice in choices)
    return InputError(f"{sample.path}: {doubt}. Say which is the {role}: {settings}")
