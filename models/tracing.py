"""Graphs without AutoGraph: nothing here branches on a tensor, and converting the source takes 20 s."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import tensorflow as tf
from tensorflow.python.framework.ops import gradient_registry

from ..common.memory import reuse_freed_arrays

# Every module that runs a graph imports this one.
reuse_freed_arrays()

unconverted = tf.autograph.experimental.do_not_convert
"""For the functions given to `Dataset.map`."""


def traced(function: Callable[..., Any], signature: Sequence[Any] | None = None) -> Any:
    return tf.function(function, input_signature=signature, autograph=False)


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
