"""Guesses the column of times, or the two that hold the date and the time of day."""

import re

import numpy as np

from ...values.clocks import DAY
from ..names import fold, usual_names
from ..samples import Sample
from .rewards import repeats_of

_DURATION = re.compile("duration|length|watch|play|dwell|spent|elapsed|runtime|open|clos")


def rank_times(sample: Sample, item: str, free: list[str]) -> list[str]:
    named = sample.named("timestamp", free)
    named += filter(sample.holds_dates, usual_names("compact time", free))
    # A column called time may hold a duration, so calendar times come first.
    ranked = sorted(named, key=lambda name: not (fold(name) == "timestamp" or sample.holds_dates(name)))
    if not ranked or sample.holds_clocks(ranked[0]):
        # Under any other name, a large number could as well be an id.
        ranked = [name for name in free if sample.holds_words(name) and sample.holds_dates(name)] + ranked
    if len(dates := list(filter(sample.holds_dates, ranked))) > 1:
        # A session has a start, and an item a date of its own, but only an impression's time goes with it.
        dates.sort(key=lambda name: (not sample.is_beside(name, item), _dates_item(sample, item, name)))
        ranked = dates + ranked if ranked[0] in dates else ranked
    if ranked and len(times := sample.times(ranked[0])[0]) and (times % DAY == 0).all():
        clocks = [name for name in [*usual_names("clock", free), *free] if _is_clock(sample, name)]
        ranked = [f"{ranked[0]} + {clock}" for clock in clocks[:1] if "+" not in ranked[0]] + ranked
    return list(dict.fromkeys(ranked))


def _dates_item(sample: Sample, item: str, name: str) -> bool:
    if fold(name) == "timestamp":
        return False
    repeats, agree = repeats_of(sample.table(item, [item, name]), item, name)
    return repeats >= 10 and agree == repeats


def _is_clock(sample: Sample, name: str) -> bool:
    if _DURATION.search(fold(name)) or not sample.has_values(name):
        return False
    if sample.holds_clocks(name) or not usual_names("clock", [name]):
        return sample.holds_clocks(name)
    numbers = sample.numbers(name)
    if not (np.isfinite(numbers).all() and (numbers % 1 == 0).all() and numbers.min() >= 0):
        return False
    hours = numbers // next(unit for unit in (1, 100, 10_000, np.inf) if numbers.max() < 100 * unit)
    is_valid = numbers.max() < 240_000 and hours.max() < 24 and (numbers % 100 < 60).all()
    is_valid = is_valid and (numbers // 100 % 100 < 60).all()
    # A number that is only called time is more often a duration, which seldom fits so well.
    is_long = numbers.max() >= 10_000 or (numbers.max() >= 1000 and len(np.unique(numbers)) >= 10)
    return bool(is_valid and (is_long or not fold(name).endswith("time")))
