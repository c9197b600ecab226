"""When memory is given back. With TensorFlow and TFX loaded, a full collection takes up to a second."""

import contextlib
import ctypes
import gc
import os
import resource
from collections.abc import Iterator

WORTH_IT_FROM_KB = 2_000_000
OBJECTS_BETWEEN_COLLECTIONS = 200_000
# glibc's numbers for its settings, their names in the environment, and the megabytes to set.
MALLOC_SETTINGS = [
    (-1, "MALLOC_TRIM_THRESHOLD_", 256),
    (-2, "MALLOC_TOP_PAD_", 64),
    (-3, "MALLOC_MMAP_THRESHOLD_", 64),
]


def reuse_freed_arrays() -> None:
    """glibc would map fresh pages for each large array of every step, which takes a quarter of its time."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        for number, name, megabytes in MALLOC_SETTINGS:
            # An old glibc refuses over 32 MB, and would then be left with far less.
            if name not in os.environ and not mallopt(number, megabytes << 20):
                mallopt(number, megabytes << 19)


def release_memory() -> None:
    """One model's gigabytes must not lie under the next one's. Models hold cycles, and glibc hoards."""
    if resource.getrusage(resource.RUSAGE_SELF).ru_maxrss < WORTH_IT_FROM_KB:
        return
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


@contextlib.contextmanager
def collecting_rarely() -> Iterator[None]:
    """Imports and traces make millions of objects that last, and Python would keep going through them."""
    thresholds = gc.get_threshold()
    gc.set_threshold(thresholds[0] and OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
