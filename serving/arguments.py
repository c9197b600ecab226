"""What `recommend` takes and gives, in the library, the client and the command line. It needs only NumPy."""

import datetime
import math
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from ..common.errors import InputError
from ..common.ids import DAMAGED, id_text, is_missing, seconds_of
from ..models.data.trajectory import RECENT_IGNORED, UNSIZED
from .limits import MAX_ATTRIBUTE_CHARACTERS, MAX_ATTRIBUTES, MAX_K, MAX_TERMS

Ids = Iterable[Any]
"""A list, an array or a Series. Each id means what it would in a log."""
Context = Mapping[str, Any]
Requirements = Mapping[str, Any] | Iterable[str]
"""`column=value` and `column!=value` texts, or a value or several for each column."""
Histories = Iterable[Iterable[Any]]
"""Of ids or Events."""
Attributes = Mapping[str, Any] | Iterable[Mapping[str, Any] | None] | None
"""For all the histories, or for each."""
Seed = int | np.random.Generator | None
NUMBERS: Any = (int, float, np.integer, np.floating, np.bool_, Decimal)


class _Like(float):
    """The default reward, which is a like of the usual size whatever the logs' unit."""


class Event(NamedTuple):
    """An item that the user was shown. With a `reward` of 0 they ignored it, and below 0, disliked it."""

    item: Any
    time_ms: int = 0
    context: Context | None = None
    reward: float = _Like(1)

    def sent_reward(self) -> float:
        return UNSIZED if isinstance(self.reward, _Like) else self.reward


class Recommendation(NamedTuple):
    item: str
    score: float
    propensity: float


class Options(NamedTuple):
    """The arguments of `recommend` that all its histories share, checked, and with ids as text."""

    k: int | None
    greedy: bool
    include_seen: bool | None
    context: dict[str, str]
    exclude: list[str]
    seed: np.random.Generator
    """It moves on with each user, so a user's draw does not depend on how the users are grouped."""
    require: list[str]
    """With those of `at_most`, as the graph takes them."""
    include: list[str] | None
    time_ms: int

    @classmethod
    def of(
        cls,
        k: int | None = None,
        greedy: bool = False,
        include_seen: bool | None = None,
        context: Context | None = None,
        exclude: Ids | None = None,
        seed: Seed = None,
        require: Requirements | None = None,
        include: Ids | None = None,
        time_ms: object = None,
        at_most: Mapping[str, int] | None = None,
    ) -> "Options":
        return cls(
            None if k is None else _whole(k, "k", 1, 2**31 - 1),
            bool(greedy),
            None if include_seen is None else bool(include_seen),
            _context(context),
            [] if exclude is None else list(filter(None, ids_of(exclude, "exclude"))),
            _generator(seed),
            terms_of(() if require is None else require) + _caps(at_most),
            None if include is None else list(filter(None, ids_of(include, "include"))),
            time_of(time_ms),
        )

    def seeds(self, count: int) -> np.ndarray:
        return self.seed.integers(2**62, size=count)


def histories_of(histories: Histories) -> list[list[Event]]:
    """In the order given, whatever a Series' index says. Items and contexts come back as text."""
    if isinstance(histories, Mapping):
        raise InputError("histories must be a list, and is a mapping. Pass its .values().")
    return [_events(history) for history in listed(histories, "histories")]


def ids_of(values: Ids, name: str) -> list[str]:
    """Empty for one that is missing. `name` is the argument's."""
    return [_text(value, name) for value in listed(values, name)]


def attributes_of(attributes: Attributes, count: int) -> list[list[str]]:
    """`column=value` texts for each of `count` histories. A row of a DataFrame will do for a mapping."""
    if attributes is None or (hasattr(attributes, "items") and not hasattr(type(attributes), "columns")):
        return [_pairs(attributes)] * count
    rows = attributes.to_dict("records") if hasattr(attributes, "to_dict") else attributes
    if len(found := list(map(_pairs, listed(rows, "attributes")))) != count:
        raise InputError("Give attributes as one mapping, or as a list with one for each history.")
    return found


def _pairs(attributes: Any) -> list[str]:
    if not (attributes is None or hasattr(attributes, "items")):
        raise InputError(
            f'Attributes must be a mapping such as {{"country": "DE"}}, not {_shown(attributes)}.'
        )
    pairs = []
    for name, given in () if attributes is None else attributes.items():
        if "=" in (column := id_text(name)):
            raise InputError(f"An attribute's name cannot hold =, as {column[:60]!r} does.")
        values = listed(given, "attributes") if _is_list(given := _unwrapped(given)) else [given]
        pairs += [f"{column}={id_text(value).removesuffix(DAMAGED)}" for value in values or [""]]
    if len(pairs) > MAX_ATTRIBUTES or sum(map(len, pairs)) > MAX_ATTRIBUTE_CHARACTERS:
        raise InputError(
            f"A user's attributes are over the limit of {MAX_ATTRIBUTES:,} values or "
            f"{MAX_ATTRIBUTE_CHARACTERS:,} characters."
        )
    return pairs


def terms_of(require: Requirements) -> list[str]:
    if isinstance(require, Mapping):
        terms = [f"{column}={value}" for column, given in require.items() for value in _spellings(given)]
    else:
        terms = ids_of([require] if isinstance(require, str) else require, "require")
    if odd := [term for term in terms if "=" not in term]:
        raise InputError(
            f"Write each entry of require as column=value or column!=value, not {odd[0][:100]!r}."
        )
    if len(terms) > MAX_TERMS:
        raise InputError(f"require is over the limit of {MAX_TERMS} entries.")
    return ["".join(map(id_text, re.split("(!?=)", term, maxsplit=1))) for term in terms]


def _caps(at_most: Mapping[str, int] | None) -> list[str]:
    if not isinstance(at_most, Mapping | None):
        raise InputError(f'at_most must be a mapping such as {{"genre": 2}}, not {_shown(at_most)}.')
    return [
        f"count({id_text(x)})<={_whole(most, 'at_most', 1, MAX_K)}" for x, most in (at_most or {}).items()
    ]


def column_of(term: str) -> str:
    """Of one of `Options.require`."""
    cap = re.fullmatch(r"(?s)count\((.*)\)<=\d+", term)
    return cap[1] if cap else term.partition("=")[0].removesuffix("!")


def _spellings(given: Any) -> list[str]:
    if _is_list(given := _unwrapped(given)):
        # No item has an empty value, so a column with no values matches nothing.
        return [text for value in listed(given, "require") for text in _spellings(value)] or [""]
    text = _text(given, "require")
    return [text.title(), text, text.upper()] if isinstance(given, bool | np.bool_) else [text]


def _events(history: Any) -> list[Event]:
    """A user whom a join found no history for has none."""
    if isinstance(history, Event):
        raise InputError("histories must be a list of lists, such as [[Event(...)]] for one history.")
    if not _is_list(history := _unwrapped(history)) and is_missing(history):
        return []
    events = (
        _checked(entry) if isinstance(entry, Event) else Event(_text(entry, "a history"))
        for entry in listed(history, "each history")
    )
    known = [event for event in events if event.item]
    too_old = set([place for place, event in enumerate(known) if not event.reward][:-RECENT_IGNORED])
    return [event for place, event in enumerate(known) if place not in too_old]


def _checked(event: Event) -> Event:
    reward = event.reward if isinstance(event.reward, _Like) else reward_of(event.reward)
    return Event(_text(event.item, "a history"), time_of(event.time_ms), _context(event.context), reward)


def reward_of(reward: Any) -> float:
    reward = _unwrapped(reward)
    if isinstance(reward, datetime.timedelta | np.timedelta64):
        reward = seconds_of(reward)
    if not (isinstance(reward, NUMBERS) and math.isfinite(reward)):
        raise InputError("An event's reward must be a finite number.")
    return float(reward)


def time_of(time: Any) -> int:
    """0 is unknown. A time with no zone is in UTC."""
    time = _unwrapped(time)
    if type(time) is not int and is_missing(time):
        return 0
    if isinstance(time, datetime.datetime):
        time = time.replace(tzinfo=time.tzinfo or datetime.timezone.utc).timestamp() * 1000
    elif isinstance(time, np.datetime64):
        time = time.astype("datetime64[ms]").astype(np.int64)
    if isinstance(time, float) and math.isfinite(time):
        time = round(time)
    return _whole(time, "time_ms", -(2**62), 2**62)


def _context(context: Any) -> dict[str, str]:
    """A row of a DataFrame will do."""
    if context is None:
        return {}
    if not hasattr(context, "items"):
        raise InputError(f'A context must be a mapping such as {{"tab": "home"}}, not {_shown(context)}.')
    return {id_text(name): _text(value, "a context") for name, value in context.items()}


def _text(value: Any, name: str) -> str:
    if type(value) not in (str, int) and _is_list(value := _unwrapped(value)):
        raise InputError(f"Each value in {name} must be a single one, such as an id, not {_shown(value)}.")
    text = id_text(value)
    if isinstance(value, float | np.floating) and text.endswith(DAMAGED):
        raise InputError(
            f"{value}, in {name}, is a float too large to be an exact id. Store ids as text or integers."
        )
    return text


def listed(values: Any, name: str) -> list[Any]:
    if hasattr(type(values), "columns"):
        hint = "Pass one of its columns, or for logs, call recommend_for"
        raise InputError(f"{name} must be a list, and is a table. {hint}.")
    if not _is_list(values := _unwrapped(values)):
        raise InputError(
            f'Give lists of ids, such as [["a", "b"]] for one history: {name} is a bare {_shown(values)}.'
        )
    entries = values.to_pylist() if hasattr(type(values), "to_pylist") else list(values)
    # pandas, Polars and Arrow widen 32-bit floats as they hand them out, which would change their text.
    if str(getattr(values, "dtype", getattr(values, "type", ""))).lower() in ("float32", "float"):
        return [np.float32(entry) if isinstance(entry, float) else entry for entry in entries]
    return entries


def _unwrapped(value: Any) -> Any:
    """The value in an Arrow scalar, a tensor or an array of no dimensions."""
    if hasattr(type(value), "as_py"):
        return value.as_py()
    if hasattr(type(value), "numpy"):
        value = value.numpy()
    return value[()] if isinstance(value, np.ndarray) and not value.ndim else value


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes) and value is not np.ma.masked


def _whole(value: Any, name: str, least: int, most: float) -> int:
    value = _unwrapped(value)
    if not (isinstance(value, NUMBERS) and least <= value <= most and value % 1 == 0):
        limits = f"from {least} to {most}" if most < math.inf else "and not be negative"
        raise InputError(f"{name} must be a whole number {limits}, not {_shown(value)}.")
    return int(value)


def _generator(seed: Seed) -> np.random.Generator:
    is_ready = isinstance(seed, np.random.Generator | np.random.SeedSequence | None)
    return np.random.default_rng(seed if is_ready else _whole(seed, "seed", 0, math.inf))


def _shown(value: Any) -> str:
    return repr(value).partition("\n")[0][:60]
