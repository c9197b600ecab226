"""After how many reactions in a row one more gain costs more than it earns, as when users tire of a topic."""

import numpy as np

from ..layers.windows import LONGEST_RUN
from .consequences import DOUBT
from .impressions import Sample

LEAST_PAGES = 30


def tiring_runs(sample: Sample) -> np.ndarray:
    """[LONGEST_RUN + 1] Whether a page and those after it surely earn less with a gain than without."""
    (first,) = np.nonzero(np.diff(sample.pages, prepend=-1))
    users, runs, pages = sample.users[first], sample.runs[first], np.arange(len(first))
    so_far = np.append(0, np.cumsum(np.bincount(sample.pages, sample.rewards)))
    earned = so_far[np.minimum(pages + 1 + LONGEST_RUN, np.searchsorted(users, users, "right"))] - so_far[:-1]
    cells = 2 * runs + (np.bincount(sample.pages, sample.gains) > 0)
    counts, sums, squares = (
        np.bincount(cells, values, 2 * (LONGEST_RUN + 1)).reshape(-1, 2)
        for values in (None, earned, earned**2)
    )
    means = sums / counts.clip(min=1)
    errors = np.sqrt(((squares - sums * means).clip(min=0) / counts.clip(min=1) ** 2).sum(axis=1))
    worth = means[:, 1] - means[:, 0]
    # What any gain costs is the item's consequence, and no reason to rest.
    return (worth + DOUBT * errors < min(worth[0], 0)) & (counts.min(axis=1) >= LEAST_PAGES)
