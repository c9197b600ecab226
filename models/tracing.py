"""Graphs without AutoGraph: nothing here branches on a tensor, and converting the source takes 20 s."""

import contextlib
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import tensorflow as tf
from tensorflow.python.framework.ops import gradient_registry

from ..common.memory import reuse_freed_arrays

BATCHES_AT_ONCE = 3
T = TypeVar("T")
R = TypeVar("R")

# Every module that runs a graph imports this one.
reuse_freed_arrays()

unconverted = tf.autograph.experimental.do_not_convert
"""For the functions given to `Dataset.map`."""


def traced(function: Callable[..., Any], signature: Sequence[Any] | None = None, inline: bool = True) -> Any:
    """Each op of an inlined function is visited even in a branch that is not taken."""
    attributes = None if inline else {"_noinline": True}
    return tf.function(
        function, input_signature=signature, autograph=False, experimental_attributes=attributes
    )


@contextlib.contextmanager
def forgetting_custom_gradients() -> Iterator[None]:
    """TensorFlow registers each traced custom gradient for good, and with it its graph's weights."""
    before = set(gradient_registry.list())
    try:
        yield
    finally:
        for name in set(gradient_registry.list()) - before:
            if name.startswith("CustomGradient"):
                del gradient_registry._registry[name]


def side_by_side(function: Callable[[T], R], batches: Iterable[T]) -> Iterator[R]:
    """`map`, a few calls ahead, since most of a graph's ops use one core. The first may trace, alone."""
    batches, waiting = iter(batches), deque[Future[R]]()
    yield from map(function, itertools.islice(batches, 1))
    with ThreadPoolExecutor(BATCHES_AT_ONCE) as pool:
        for batch in batches:
            waiting.append(pool.submit(function, batch))
            if len(waiting) >= BATCHES_AT_ONCE:
                yield waiting.popleft().result()
        yield from (each.result() for each in waiting)
