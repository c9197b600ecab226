"""When garbage is collected. With TensorFlow and TFX loaded, a full collection takes up to a second."""

import contextlib
import ctypes
import gc
import resource
from collections.abc import Iterator

WORTH_IT_FROM_KB = 2_000_000
OBJECTS_BETWEEN_COLLECTIONS = 200_000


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
