"""Turns the arguments of `recommend` into requests for the `examples` signature."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ...common.errors import InputError
from .. import limits
from ..arguments import Event, Options
from .wire import encode_example

Features = dict[str, Sequence[Any]]


def requests_of(
    histories: Sequence[Sequence[Event]], options: Options, attributes: Sequence[Sequence[str]]
) -> Iterator[Features]:
    """As `histories_of` and `attributes_of` give them."""
    # To the signature, an empty list is no list.
    k = 0 if options.include == [] else options.k
    given = {"k": k, "allow_repeats": options.include_seen, "temperature": 0.0 if options.greedy else None}
    given["request_time"] = options.time_ms or None
    shared: Features = {name: [value] for name, value in given.items() if value is not None}
    shared |= {"exclude": options.exclude, "require": options.require, "include": options.include or []}
    for history, pairs, seed in zip(histories, attributes, options.seeds(len(histories)), strict=True):
        yield shared | _of_history(history, options.context) | {"seed": [seed], "attributes": pairs}


def _of_history(events: Sequence[Event], context: Mapping[str, str]) -> Features:
    # The model puts named columns in its own order, and refuses those that it lacks.
    columns = sorted({*context, *(name for event in events for name in event.context or ())})
    return {
        "history": [event.item for event in events],
        "history_times": [event.time_ms for event in events],
        "history_rewards": [event.sent_reward() for event in events],
        "history_contexts": [(event.context or {}).get(name, "") for event in events for name in columns],
        "context": [context.get(name, "") for name in columns],
        "context_columns": columns,
    }


def checked_example(features: Features) -> bytes:
    """Checked here too, because under TF Serving's batching a refused row fails its neighbours."""
    for name, most in limits.LONGEST.items():
        if len(features[name]) > most:
            raise InputError(f"{name} is over the limit of {most} entries.")
    if features.get("k", [0])[0] > limits.MAX_K:
        raise InputError(f"k is over the limit of {limits.MAX_K}.")
    if len(example := encode_example(features)) > limits.MAX_EXAMPLE_BYTES:
        raise InputError(f"A history and its lists are over the limit of {limits.MAX_EXAMPLE_BYTES} bytes.")
    return example
