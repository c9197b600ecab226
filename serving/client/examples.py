"""Turns the arguments of `recommend` into requests for the `examples` signature."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ...common.errors import InputError
from .. import limits
from ..arguments import Event, Histories, Requirements, check_arguments, events_of, seeds_of, terms_of
from .wire import encode_example

Features = dict[str, Sequence[Any]]


def requests_of(
    histories: Histories,
    *,
    k: int | None,
    greedy: bool,
    include_seen: bool | None,
    context: Mapping[str, str] | None,
    seed: int | None,
    require: Requirements,
    include: Sequence[str] | None,
    exclude: Sequence[str] = (),
) -> Iterator[Features]:
    check_arguments(histories, [exclude, include], k)
    options = {"k": k, "allow_repeats": include_seen, "temperature": 0.0 if greedy else None}
    shared: Features = {name: [value] for name, value in options.items() if value is not None}
    shared |= {"exclude": list(map(str, exclude)), "require": terms_of(require)}
    shared["include"] = [] if include is None else list(map(str, include))
    if include is not None and not any(shared["include"]):
        # To the signature, an empty list is no list.
        shared["k"] = [0]
    for history, own_seed in zip(histories, seeds_of(seed, len(histories)), strict=True):
        yield shared | _of_history(events_of(history), context or {}) | {"seed": [own_seed]}


def _of_history(events: list[Event], context: Mapping[str, str]) -> Features:
    # The model puts named columns in its own order, and refuses those that it lacks.
    columns = sorted({*context, *(name for event in events for name in event.context or ())})
    return {
        "history": [str(event.item) for event in events],
        "history_times": [event.time_ms for event in events],
        "history_rewards": [event.reward for event in events],
        "history_contexts": [
            str((event.context or {}).get(name, "")) for event in events for name in columns
        ],
        "context": [str(context.get(name, "")) for name in columns],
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
