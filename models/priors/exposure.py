"""How much the old recommender favoured each item. Where it is competent, that is evidence of worth."""

import numpy as np

from .lifetimes import Lifetimes

AGE_BANDS = 16


def log_exposure(items: np.ndarray, times: np.ndarray, lifetimes: Lifetimes) -> np.ndarray:
    """The log of each item's impressions over those of an average item that arrived when it did.

    A new item has few for want of time, which says nothing against it. The mean over impressions is 0.
    """
    counts = np.bincount(items, minlength=len(lifetimes.born))
    if not len(items):
        return np.zeros(len(counts), np.float32)
    traffic = np.bincount(lifetimes.period_of(times), minlength=len(lifetimes.edges) - 1)
    cohort = lifetimes.period_of(lifetimes.born)
    # Ages count whole periods' starts, so that the impressions and the chances of one fall in the same band.
    starts = lifetimes.edges[:-1]
    ages = starts - starts[:, None]  # [cohorts, periods]
    shown = np.zeros(ages.shape)
    np.add.at(shown, (cohort[items], lifetimes.period_of(times)), 1)
    order = np.argsort(ages, axis=None)
    cuts = ages.ravel()[order][
        np.searchsorted(shown.ravel()[order].cumsum(), np.arange(1, AGE_BANDS) / AGE_BANDS * shown.sum())
    ]
    band, chances = np.searchsorted(cuts, ages), traffic * (ages >= 0)
    offered = np.bincount(cohort, counts > 0, len(starts))[:, None] * chances
    rate = np.bincount(band.ravel(), shown.ravel()) / np.maximum(
        np.bincount(band.ravel(), offered.ravel()), 1
    )
    expected = (chances * rate[band]).sum(axis=1)[cohort] * counts.sum() / shown.sum()
    exposure = np.log((counts + 1) / (expected + 1))
    return (exposure - np.average(exposure, weights=counts)).astype(np.float32)
