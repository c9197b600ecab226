"""Tells what an impression earned from what merely describes its item."""

import numpy as np
import pandas as pd

from .....common.errors import InputError
from ..advice import setting
from ..names import usual_names
from ..samples import Sample

_ENOUGH_REPEATS = 10


def rank_rewards(sample: Sample, item: str, candidates: list[str], warnings: list[str]) -> list[str]:
    """An item's stars, or its count of likes, have the name of a reward, and are the same for everybody."""
    if not candidates or not sample.has_values(first := candidates[0]) or sample.holds_words(first):
        return candidates
    numbers, others = sample.numbers(first), candidates[1:]
    if np.isin(numbers, (0, 1)).all() or "reward" in first.lower():
        return candidates
    is_rating = bool(usual_names("rating", [first]))
    is_average = (
        is_rating and (numbers * 2 % 1 != 0).any() and 0 <= np.nanmin(numbers) <= np.nanmax(numbers) <= 10
    )
    repeats, agree = repeats_of(sample.table(item, [item, first]), item, first)
    describes_item = repeats > 0 and agree >= 0.9 * repeats
    is_sure = describes_item and (repeats >= _ENOUGH_REPEATS or is_average)
    doubt = f"Column {first!r} is the same wherever an item recurs, so it may describe the item"
    if is_sure and others:
        warnings.append(f"{doubt}. It is not taken for the reward.")
        return [*rank_rewards(sample, item, others, warnings), first]
    if is_sure and is_average:
        raise InputError(
            f"{sample.path}: {doubt}. Name the reward: --set columns.reward=NAME, or --set "
            "columns.reward=null to count every row as 1"
        )
    if is_sure:
        warnings.append(f"{doubt}. Check columns.reward.")
    elif is_rating and others:
        raise InputError(
            f"{sample.path}: both {others[0]!r} and {first!r} could be the reward. "
            f"Say which: {setting('columns.reward', others[0])} or "
            f"{setting('columns.reward', first)}"
        )
    return candidates


def repeats_of(rows: pd.DataFrame, key: str, name: str) -> tuple[int, int]:
    """How often a key recurs, and how often the column then holds what it did the last time.

    A column that is nearly the same in all rows proves nothing, so none of its repeats agree.
    """
    rows = rows[rows[name] != ""]
    before = rows.groupby(key, sort=False)[name].shift()
    is_varied = len(rows) and rows[name].value_counts().iloc[0] < 0.8 * len(rows)
    return int(before.notna().sum()), int((before == rows[name]).sum()) if is_varied else 0
