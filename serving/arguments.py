"""What `recommend` takes and gives, in the library and in the client. It does without TensorFlow."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..common.errors import InputError
from .limits import MAX_TERMS


class Event(NamedTuple):
    """An item that the user reacted to. A negative `reward` makes it a dislike."""

    item: str
    time_ms: int = 0
    context: Mapping[str, str] | None = None
    reward: float = 1.0


class Recommendation(NamedTuple):
    item: str
    score: float
    propensity: float


Histories = Sequence[Sequence[str | Event]]
Requirements = Mapping[str, object] | Sequence[str]
"""`column=value` texts, or a value or several for each column."""


def check_arguments(histories: Histories, lists: Sequence[object], k: int | None) -> None:
    if any(isinstance(values, str) for values in (*lists, *histories)):
        raise InputError('Give lists of item ids, such as [["a", "b"]] for one history, not bare text.')
    if k is not None and not 0 < k < 2**31:
        raise InputError("k must be from 1 to 2147483647.")


def events_of(history: Sequence[str | Event]) -> list[Event]:
    """What was ignored never moves the state."""
    events = [entry if isinstance(entry, Event) else Event(entry) for entry in history]
    if not all(math.isfinite(event.reward) for event in events):
        raise InputError("An event's reward must be a finite number.")
    return [event for event in events if event.reward != 0]


def generator_of(seed: int | np.random.Generator | None) -> np.random.Generator:
    if isinstance(seed, int | np.integer) and seed < 0:
        raise InputError("seed must not be negative.")
    return np.random.default_rng(seed)


def seeds_of(seed: int | np.random.Generator | None, count: int) -> np.ndarray:
    return generator_of(seed).integers(2**62, size=count)


def terms_of(require: Requirements) -> list[str]:
    if isinstance(require, Mapping):
        terms = [f"{column}={value}" for column, given in require.items() for value in _spellings(given)]
    else:
        terms = [require] if isinstance(require, str) else list(map(str, require))
    if odd := [term for term in terms if "=" not in term]:
        raise InputError(f"Write each entry of require as column=value, not {odd[0][:100]!r}.")
    if len(terms) > MAX_TERMS:
        raise InputError(f"require is over the limit of {MAX_TERMS} entries.")
    return terms


def _spellings(given: object) -> list[str]:
    if isinstance(given, Iterable) and not isinstance(given, str):
        # No item has an empty value, so a column with no values matches nothing.
        return [text for value in given for text in _spellings(value)] or [""]
    if isinstance(given, bool | np.bool_):
        return [str(given), str(given).lower(), str(given).upper()]
    return [str(int(given) if isinstance(given, float) and given.is_integer() else given)]
