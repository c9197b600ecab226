"""The textbook estimates of a slate policy's mean reward per slot, which the report lists as diagnostics.

They assume, as the paper does, that an item's reward does not depend on its place, its age or its neighbours,
and that the logging policy could have shown whatever the target policy shows. States are taken as logged.
A weight is target(a | s) / behaviour(a | s), each as a share of its page's slots. Each returns replicates.
"""

import numpy as np

from .jackknife import Folds, ratio


def effective_sample_size(weights: np.ndarray) -> float:
    return float(ratio(weights.sum() ** 2, (weights**2).sum()))


def ips(folds: Folds, weights: np.ndarray, rewards: np.ndarray, cap: float = np.inf) -> np.ndarray:
    """Unbiased without a cap. A cap lowers the variance, and biases the estimate towards zero."""
    return folds.mean(np.minimum(weights, cap) * rewards)


def self_normalised_ips(folds: Folds, weights: np.ndarray, rewards: np.ndarray) -> np.ndarray:
    """Consistent, and blind to a constant error in the propensities."""
    return folds.mean(rewards, weights)
