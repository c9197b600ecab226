"""What the held-out rows themselves say of each item. No fault in a model or its training reaches this."""

import numpy as np
import pandas as pd

from ..holdout import Holdout

PRIOR_GAINS = 2.0


class ItemTally:
    def __init__(self, holdout: Holdout) -> None:
        rows = pd.DataFrame({"impressions": 1, "gains": 1 * (holdout.rewards > 0)})
        self._by_item = rows.groupby(holdout.items).sum()
        self._by_pair = rows.groupby([holdout.users, holdout.items]).sum()
        self._rate = rows.gains.mean()

    def of_others(self, users: np.ndarray, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The logs of each item's impressions and of its relative rate of gains, among the other users."""
        own = self._by_pair.reindex(pd.MultiIndex.from_arrays([users, items]), fill_value=0)
        impressions, gains = (self._by_item.reindex(items, fill_value=0).to_numpy() - own.to_numpy()).T
        return np.log1p(impressions), np.log((gains + PRIOR_GAINS) / (self._rate * impressions + PRIOR_GAINS))
