"""Reads the `examples` signature's input. Every feature is optional, and others are ignored."""

from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf

from ...models.data.trajectory import UNSIZED
from .. import limits
from .request import Request, asserting

LISTS = {
    "history": tf.string,
    "history_times": tf.int64,
    "history_rewards": tf.float32,
    "history_contexts": tf.string,
    "context": tf.string,
    "context_columns": tf.string,
    "exclude": tf.string,
    "include": tf.string,
    "require": tf.string,
    "attributes": tf.string,
    "history_length": tf.int64,  # Only a trajectory has it.
}


class Parsed(NamedTuple):
    request: Request
    include: tf.Tensor
    require: tf.Tensor


def parse_examples(serialized: tf.Tensor, contexts: Sequence[str], allow_repeats: bool) -> Parsed:
    """Lists are padded only after their lengths have been checked."""
    defaults = {"allow_repeats": int(allow_repeats), "k": -1, "k_greedy": -1, "seed": -1, "request_time": 0}
    spec = (
        {name: tf.io.RaggedFeature(dtype, row_splits_dtype=tf.int32) for name, dtype in LISTS.items()}
        | {name: tf.io.FixedLenFeature([], tf.int64, default) for name, default in defaults.items()}
        | {"temperature": tf.io.FixedLenFeature([], tf.float32, -1.0)}
    )
    too_large = f"An example is over the limit of {limits.MAX_EXAMPLE_BYTES} bytes."
    with asserting({too_large: tf.strings.length(serialized) <= limits.MAX_EXAMPLE_BYTES}):
        given = tf.io.parse_example(serialized, spec)
    splits = tf.stack([given[name].row_splits for name in LISTS])
    lengths = dict(zip(LISTS, tf.unstack(splits[:, 1:] - splits[:, :-1]), strict=True))
    longest = {name: tf.reduce_max(lengths[name]) for name in limits.LONGEST}
    rows, events = tf.size(serialized), longest["history"]
    widths = tf.where(lengths["context_columns"] > 0, lengths["context_columns"], len(contexts))

    def dense(name: str, width: tf.Tensor, blank: object = "") -> tf.Tensor:
        return tf.ensure_shape(given[name].to_tensor(blank, shape=tf.stack([rows, width])), [None, None])

    with asserting(_conditions(given, lengths, longest, widths, bool(contexts))):
        lists = {name: dense(name, longest[name]) for name in limits.LONGEST}
        times, rewards = dense("history_times", events, 0), dense("history_rewards", events, UNSIZED)
        # Cut to size first, so that no large number wraps round into a small one.
        k, k_greedy = (
            tf.cast(tf.clip_by_value(given[name], -1, tf.int32.max), tf.int32) for name in ("k", "k_greedy")
        )
    places = _context_places(lists["context_columns"], lengths["context_columns"], contexts)

    def by_column(name: str, count: tf.Tensor) -> tf.Tensor:
        """[rows, count, columns]"""
        if not contexts:
            return tf.fill([rows, count, 1], "")
        within = tf.range(count)[:, None] * widths[:, None, None] + places[:, None, :]
        is_given = (places[:, None, :] >= 0) & (within < lengths[name][:, None, None])
        entries = tf.where(is_given, given[name].row_splits[:-1, None, None] + within + 1, 0)
        return tf.gather(tf.concat([[""], given[name].values], 0), entries)

    with tf.control_dependencies([places]):
        history = tf.identity(lists["history"])
    request = Request(
        history=history,
        history_times=times,
        history_contexts=by_column("history_contexts", events),
        context=by_column("context", 1)[:, 0],
        exclude=lists["exclude"],
        allow_repeats=given["allow_repeats"] != 0,
        k=k,
        k_greedy=k_greedy,
        temperature=given["temperature"],
        seed=given["seed"],
        history_rewards=rewards,
        time=given["request_time"],
        attributes=lists["attributes"],
    )
    return Parsed(request, lists["include"], lists["require"])


def _conditions(
    given: dict[str, tf.Tensor],
    lengths: dict[str, tf.Tensor],
    longest: dict[str, tf.Tensor],
    widths: tf.Tensor,
    has_contexts: bool,
) -> dict[str, tf.Tensor]:
    def is_absent_or(name: str, length: tf.Tensor) -> tf.Tensor:
        return (lengths[name] == 0) | (lengths[name] == length)

    events = lengths["history"]
    largest_k = tf.cast(tf.clip_by_value(tf.reduce_max(given["k"]), 0, limits.MAX_K), tf.int32)
    fits = tf.add_n([*longest.values(), largest_k]) <= limits.MAX_PADDED_ENTRIES // tf.size(events)
    conditions = {
        f"{name} is over the limit of {most} entries.": longest[name] <= most
        for name, most in limits.LONGEST.items()
    } | {
        "This is a trajectory, not a request. `topk recommend --as-examples` makes requests from logs.": (
            lengths["history_length"] == 0
        ),
        f"k is over the limit of {limits.MAX_K}.": given["k"] <= limits.MAX_K,
        f"The rows times their longest lists are over the limit of {limits.MAX_PADDED_ENTRIES}.": fits,
        "history_times and history_rewards need one entry for each entry of history, or none.": (
            is_absent_or("history_times", events) & is_absent_or("history_rewards", events)
        ),
        "temperature and history_rewards must be finite numbers.": tf.math.is_finite(
            tf.concat([given["temperature"], given["history_rewards"].values], 0)
        ),
    }
    if has_contexts:
        conditions[
            "context needs one value for each context column, and history_contexts that many for each "
            "entry of history. Either may be left out."
        ] = is_absent_or("context", widths) & is_absent_or("history_contexts", events * widths)
    return conditions


def _context_places(names: tf.Tensor, counts: tf.Tensor, contexts: Sequence[str]) -> tf.Tensor:
    """[rows, columns] Where each of the model's columns is among those that a row names, or −1."""
    is_column = names[:, :, None] == tf.constant(list(contexts), tf.string)
    known = f"context_columns names a column that the model lacks. It has: {', '.join(contexts) or 'none'}."
    with asserting({known: tf.reduce_sum(tf.cast(is_column, tf.int32), axis=[1, 2]) == counts}):
        numbers = tf.range(1, tf.shape(names)[1] + 1)[:, None]
        places = tf.maximum(tf.reduce_max(tf.cast(is_column, tf.int32) * numbers, axis=1), 0) - 1
        return tf.where(counts[:, None] > 0, places, tf.range(len(contexts)))
