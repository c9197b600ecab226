"""Errors by the grouped jackknife, over users, whose impressions are not independent.

A figure is an array of replicates: first from all the users, and then with each fold of them left out.
Arithmetic on replicates gives those of the result, so a comparison of two figures is paired.
"""

import numpy as np
from scipy import stats

from ..intervals import Estimate

MAX_FOLDS = 40


class Folds:
    def __init__(self, users: np.ndarray) -> None:
        """`users` has each impression's, numbered from 0."""
        self.count = min(int(users.max()) + 1, MAX_FOLDS)
        self.of = users % self.count

    def sums(self, values: np.ndarray, impressions: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The replicates of a sum. `values` is [n], or [n, replicates] if they too differ between those."""
        folds = self.of[impressions]
        own = values[np.arange(len(folds)), folds + 1] if values.ndim == 2 else values
        return values.sum(axis=0, dtype=np.float64) - np.append(0, np.bincount(folds, own, self.count))

    def mean(self, values: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        return ratio(self.sums(values * weights), self.sums(np.ones(len(values)) * weights))


def ratio(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    """0 where the denominator is 0."""
    return np.divide(numerators, denominators, out=np.zeros(np.shape(numerators)), where=denominators != 0)


def standard_error(replicates: np.ndarray) -> float:
    return float(replicates[1:].std() * np.sqrt(len(replicates) - 2))


def margin(replicates: np.ndarray, confidence: float = 0.975) -> float:
    """From the figure to its one-sided bound."""
    return standard_error(replicates) * float(stats.t.ppf(confidence, max(len(replicates) - 2, 1)))


def with_interval(replicates: np.ndarray) -> Estimate:
    value, reach = replicates[0], margin(replicates)
    return Estimate(value=value, low=value - reach, high=value + reach)
