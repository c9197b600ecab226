"""Popularity is counted and not learned: it is an offset to the logits of a policy that follows it."""

import numpy as np

from ..data.features import ItemFeatures
from ..data.vocabulary import Vocabulary
from .placement import predicted_ratios

# An item that training never showed may not have existed, so it takes no part in the softmax.
NEVER_SHOWN = -30.0
# How many recent impressions it takes to show a trend.
TREND_PRIOR = 2.0


def offsets_in_training(
    vocabulary: Vocabulary, popularity: float, presence: np.ndarray | float = 1.0
) -> np.ndarray:
    """`popularity` is how far the policy follows it. `presence` is each item's share of the logs' span."""
    counts = vocabulary.item_counts
    offsets = (_log_share(counts, counts) - np.log(presence)) * popularity
    return np.where(counts > 0, offsets, NEVER_SHOWN).astype(np.float32)


def offsets_in_service(vocabulary: Vocabulary, features: ItemFeatures | None = None) -> np.ndarray:
    """Popularity as it is at the end of the logs. A new item is as well known as its features foretell."""
    counts = presumed = vocabulary.item_counts
    if features and not counts.all():
        shown, usual = (counts > 0).astype(np.float32), counts[counts > 0].mean()
        ratios = predicted_ratios((counts / usual).astype(np.float32), shown, features)
        presumed = np.where(shown, counts, usual * ratios.clip(min=0))
    recent = vocabulary.items["trend"].to_numpy()
    expected = counts * recent.sum() / counts.sum()
    return (_log_share(presumed, counts) + np.log((recent + TREND_PRIOR) / (expected + TREND_PRIOR))).astype(
        "f4"
    )


def _log_share(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.log(values + 1.0) - np.log(counts[counts > 0] + 1.0).mean()
