"""The inputs of a recommendation."""

from contextlib import AbstractContextManager
from typing import NamedTuple

import tensorflow as tf

from ...models.data.trajectory import UNSIZED

RECOMMEND_INPUTS = 10


class Request(NamedTuple):
    """The first RECOMMEND_INPUTS are the inputs of the `recommend` signature, which can never gain one."""

    history: tf.Tensor
    history_times: tf.Tensor
    history_contexts: tf.Tensor
    context: tf.Tensor
    exclude: tf.Tensor
    allow_repeats: tf.Tensor
    k: tf.Tensor
    k_greedy: tf.Tensor
    temperature: tf.Tensor
    seed: tf.Tensor
    history_rewards: tf.Tensor
    time: tf.Tensor
    attributes: tf.Tensor

    def signature_inputs(self) -> dict[str, tf.Tensor]:
        return dict(zip(self._fields[:RECOMMEND_INPUTS], self, strict=False))


def request_spec(context_columns: int) -> Request:
    # JSON cannot give the shape of an empty list, so a model without contexts takes one and ignores it.
    columns = max(context_columns, 1)
    shapes = Request(
        history=([None, None], tf.string),
        history_times=([None, None], tf.int64),
        history_contexts=([None, None, columns], tf.string),
        context=([None, columns], tf.string),
        exclude=([None, None], tf.string),
        allow_repeats=([None], tf.bool),
        k=([None], tf.int32),
        k_greedy=([None], tf.int32),
        temperature=([None], tf.float32),
        seed=([None], tf.int64),
        history_rewards=([None, None], tf.float32),
        time=([None], tf.int64),
        attributes=([None, None], tf.string),
    )
    return Request(*(tf.TensorSpec(*shape, name) for name, shape in shapes._asdict().items()))


def default_request(history: tf.Tensor, context_columns: int, allow_repeats: bool) -> Request:
    """A request with nothing but the history: the rest is unknown, or left to the model's settings."""
    rows, events = tf.unstack(tf.shape(history), 2)
    columns = max(context_columns, 1)
    return Request(
        history=history,
        history_times=tf.zeros([rows, events], tf.int64),
        history_contexts=tf.fill([rows, events, columns], ""),
        context=tf.fill([rows, columns], ""),
        exclude=tf.fill([rows, 1], ""),
        allow_repeats=tf.fill([rows], allow_repeats),
        k=tf.fill([rows], -1),
        k_greedy=tf.fill([rows], -1),
        temperature=tf.fill([rows], -1.0),
        seed=tf.fill([rows], tf.constant(-1, tf.int64)),
        history_rewards=tf.fill([rows, events], UNSIZED),
        time=tf.zeros([rows], tf.int64),
        attributes=tf.fill([rows, 1], ""),
    )


def never_empty(values: tf.Tensor) -> tf.Tensor:
    """Gives an empty batch one blank row, since several ops cannot take none."""
    padding = [[0, tf.maximum(1 - tf.shape(values)[0], 0)]] + [[0, 0]] * (len(values.shape) - 1)
    return tf.pad(values, padding, constant_values=tf.zeros([], values.dtype))


def checked(request: Request) -> Request:
    """Fails on inputs that disagree in size, which would otherwise be broadcast across the batch."""
    history = tf.shape(request.history)
    rows = tf.stack([tf.shape(values)[0] for values in request])
    events = tf.stack([tf.shape(request.history_times)[1], tf.shape(request.history_contexts)[1]])
    conditions = {
        "Every input needs one row for each row of history.": rows == history[0],
        "history_times and history_contexts need one entry for each entry of history.": events == history[1],
        "temperature must be a finite number.": tf.math.is_finite(request.temperature),
    }
    with asserting(conditions):
        return Request(*map(tf.identity, request))


def asserting(conditions: dict[str, tf.Tensor]) -> AbstractContextManager[None]:
    """What is computed within fails with the message of a condition that does not hold everywhere."""
    checks = [tf.debugging.Assert(tf.reduce_all(holds), [message]) for message, holds in conditions.items()]
    return tf.control_dependencies(checks)
