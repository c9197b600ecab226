"""Each item's appeal to everyone, by empirical Bayes. The response head's biases start from it.

SGD would take many epochs to reach a rare item's bias, and could not learn how the biases are distributed:
often a few lie far above the rest.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, softmax

from .click_model import MAX_CHANCE, PRIOR_ITEMS, PRIOR_SPREAD, ClickModel, Inputs

ITERATIONS = 40
GRID = np.linspace(-6, 6, 49, dtype=np.float32)
MIN_PASSED_ON = 0.3
ITEMS_AT_ONCE = 20_000
# The policy's slates are taken to be as good as this quantile of the logged impressions.
POLICY_QUANTILE = 0.9


@dataclass(frozen=True)
class Appeal:
    biases: np.ndarray
    prior_means: np.ndarray
    """Weight decay is a normal prior. Centred on these, it agrees with the distribution that was found."""
    policy_logit: float
    """Of a gain, for the items that the policy will show."""

    @classmethod
    def fit(cls, model: ClickModel, inputs: Inputs, items: int) -> "Appeal":
        shown, rows = np.unique(inputs.items, return_inverse=True)
        logits, seen, grid = model.logits(inputs), model.seen(inputs), model.spread * GRID
        # The likelihood of a gain is seen × liked, of which the first is the same all over the grid.
        sign, ignored = np.where(inputs.gains, 1, -seen).astype(np.float32), ~inputs.gains
        likelihood = np.empty((len(shown), len(grid)), np.float32)
        for place, bias in enumerate(grid):
            liked = np.clip(1 / (1 + np.exp(-bias - logits)), 1e-30, MAX_CHANCE)
            likelihood[:, place] = np.bincount(rows, np.log(ignored + sign * liked))
        usual = np.bincount(rows, logits) / np.bincount(rows)
        prior, normal = _distribution(likelihood[:: -(-len(shown) // ITEMS_AT_ONCE)]), softmax(-(GRID**2) / 2)
        biases, prior_means = np.zeros((2, items), np.float32)
        for first in range(0, len(shown), ITEMS_AT_ONCE):
            part = slice(first, first + ITEMS_AT_ONCE)
            each = softmax(likelihood[part].astype(np.float64), axis=1)
            rates = (each * expit(usual[part, None] + grid)) @ prior / (each @ prior)
            biases[shown[part]] = logit(rates.clip(1e-9, 1 - 1e-9)) - usual[part]
            # A normal prior passes on this share of a change in its mean: nearly none for a much-shown item.
            mean, squares = (each @ (normal * GRID**power) / (each @ normal) for power in (1, 2))
            passed_on = np.maximum(squares - mean**2, MIN_PASSED_ON)
            prior_means[shown[part]] = (biases[shown[part]] - model.spread * mean) / passed_on
        return cls(biases, prior_means, float(np.quantile(logits + biases[inputs.items], POLICY_QUANTILE)))


def _distribution(log_likelihood: np.ndarray) -> np.ndarray:
    """Of the biases over the grid, by smoothed EM."""
    likelihood = softmax(log_likelihood.astype(np.float64), axis=1)
    prior = usual = softmax(-2.5 * np.log1p(GRID**2 / 3))  # Student's t
    for _ in range(ITERATIONS):
        counts = prior * (likelihood.T @ (1 / (likelihood @ prior)))
        prior = np.convolve(counts, [0.25, 0.5, 0.25], "same") + PRIOR_ITEMS * usual
        prior /= prior.sum()
    return prior


def size_spread(items: np.ndarray, sizes: np.ndarray) -> float:
    """How much items differ in the log size of a gain, net of the noise within each (random effects)."""
    sizes, items = np.log(sizes, dtype=np.float64), np.unique(items, return_inverse=True)[1]
    counts = np.bincount(items)
    if not 1 < len(counts) < len(sizes):
        return PRIOR_SPREAD
    means = np.bincount(items, sizes) / counts
    within = np.square(sizes - means[items]).sum() / (len(sizes) - len(counts))
    between = counts @ np.square(means - sizes.mean()) - (len(counts) - 1) * within
    return float(np.sqrt(max(between, 0) / (len(sizes) - counts @ counts / len(sizes))))
