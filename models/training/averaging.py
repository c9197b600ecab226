"""A running mean of the weights over the epochs, which is steadier than any one epoch's."""

import contextlib
from collections.abc import Iterator, Sequence

import tensorflow as tf


class Average:
    """Each epoch counts `memory` times as much as the next."""

    def __init__(self, weights: Sequence[tf.Variable], memory: float) -> None:
        self._weights, self._memory = weights, memory
        self.variables = [tf.Variable(weight) for weight in weights]

    def add_epoch(self, number: int) -> None:
        """`number` counts from 1. The weights that training started from count for nothing."""
        share = (1 - self._memory) / (1 - self._memory**number)
        for mean, weight in zip(self.variables, self._weights, strict=True):
            mean.assign_add(share * (weight - mean))


@contextlib.contextmanager
def in_place_of(weights: Sequence[tf.Variable], others: Sequence[tf.Variable]) -> Iterator[None]:
    """The two trade values for the while, which takes no third copy."""

    def swap() -> None:
        for weight, other in zip(weights, others, strict=True):
            kept = weight.read_value()
            weight.assign(other)
            other.assign(kept)

    swap()
    try:
        yield
    finally:
        swap()
