"""Popularity is counted and not learned: it is an offset to the logits of a policy that follows it."""

import numpy as np

from ..data.vocabulary import Vocabulary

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


def offsets_in_service(vocabulary: Vocabulary, has_features: bool) -> np.ndarray:
    """Popularity as it is at the end of the logs. A new item with features counts as one of average fame."""
    counts = vocabulary.item_counts
    presumed = np.where(counts > 0, counts, counts[counts > 0].mean() * has_features)
    recent = vocabulary.items["trend"].to_numpy()
    expected = counts * recent.sum() / counts.sum()
    return (_log_share(presumed, counts) + np.log((recent + TREND_PRIOR) / (expected + TREND_PRIOR))).astype(
        "f4"
    )


def _log_share(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.log(values + 1.0) - np.log(counts[counts > 0] + 1.0).mean()
