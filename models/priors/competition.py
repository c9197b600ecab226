"""How far the items of a page take each other's gains, as where a user picks at most one."""

import numpy as np

from .consequences import DOUBT


def competition(pages: np.ndarray, gains: np.ndarray, chances: np.ndarray) -> float:
    """From 0, if two on a page gain together as often as their `chances` say, to 1 if they never do."""
    observed, expected = (
        (np.square(np.bincount(pages, values)).sum() - np.square(values, dtype=np.float64).sum()) / 2
        for values in (gains * 1.0, chances)
    )
    return float(max(1 - (observed + DOUBT * np.sqrt(observed + 1)) / max(expected, 1e-9), 0))
