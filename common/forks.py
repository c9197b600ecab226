"""Stops a forked process from using TensorFlow, whose threads stay with the parent."""

import functools
import os

from .errors import InputError


def claim_tensorflow() -> None:
    """Call it before running anything: in the child of a process that did, TensorFlow would wait for ever."""
    if _first_process() != os.getpid():
        raise InputError(
            "TensorFlow cannot run in a process that was forked after a model was trained or loaded. Use "
            'threads, or `save` the model and load it in each worker of multiprocessing.get_context("spawn").'
        )


@functools.cache
def _first_process() -> int:
    return os.getpid()
