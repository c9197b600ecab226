"""Graphs without AutoGraph: nothing here branches on a tensor, and converting the source takes 20 s."""

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

unconverted = tf.autograph.experimental.do_not_convert
"""For the functions given to `Dataset.map`."""


def traced(function: Callable[..., Any], signature: Sequence[Any] | None = None) -> Any:
    return tf.function(function, input_signature=signature, autograph=False)
