"""How large each item's gains are, by empirical Bayes. One long view says little of a video."""

from typing import NamedTuple

import numpy as np

from ..data.features import ItemFeatures
from .placement import predicted_ratios

LEAST_SIZE = 0.05


class Sizes(NamedTuple):
    means: np.ndarray
    """Of each item, as multiples of the mean gain."""
    variances: np.ndarray
    """Of their logs."""
    dispersion: float
    """The variance of a gain over its mean. 0 if all are alike."""

    @classmethod
    def fit(
        cls,
        items: np.ndarray,
        sizes: np.ndarray,
        counts: np.ndarray,
        sums: np.ndarray,
        features: ItemFeatures | None,
    ) -> "Sizes":
        """`items` and `sizes` are of the gains at hand. `counts` and `sums` are by item, of all known."""
        means, prior = sums / counts.clip(min=1e-9), np.ones(len(counts))
        between, within = variance_components(items, sizes)
        if features and between:
            prior = predicted_ratios(means, _shares(counts, between, within), features).clip(min=LEAST_SIZE)
        # Sizes vary in proportion to their mean.
        between, within = variance_components(items, sizes / prior[items])
        shares = _shares(counts, between, within)
        means = np.maximum(prior + shares * (means - prior), LEAST_SIZE).astype(np.float32)
        return cls(means, between * (1 - shares), float(np.var(sizes / means[items])))


def _shares(counts: np.ndarray, between: float, within: float) -> np.ndarray:
    return (between * counts / (between * counts + within + 1e-12)).astype(np.float32)


def variance_components(items: np.ndarray, sizes: np.ndarray) -> tuple[float, float]:
    """Between the items, and within each (a one-way random effects model)."""
    items, sizes = np.unique(items, return_inverse=True)[1], sizes.astype(np.float64)
    counts = np.bincount(items)
    if not 1 < len(counts) < len(sizes):
        return 0.0, 0.0
    means = np.bincount(items, sizes) / counts
    within = np.square(sizes - means[items]).sum() / (len(sizes) - len(counts))
    between = counts @ np.square(means - sizes.mean()) - (len(counts) - 1) * within
    return float(max(between, 0) / (len(sizes) - counts @ counts / len(sizes))), float(within)
