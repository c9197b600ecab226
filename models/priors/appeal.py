"""Each item's appeal to everyone, by empirical Bayes. The critic's biases start from it.

SGD would take many epochs to reach a rare item's bias, and could not learn how the biases are distributed:
often a few lie far above the rest.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, softmax

from .click_model import MAX_CHANCE, PRIOR_ITEMS, ClickModel, Inputs

ITERATIONS = 40
GRID = np.linspace(-6, 6, 49, dtype=np.float32)
MIN_PASSED_ON = 0.3
ITEMS_AT_ONCE = 20_000
# The policy's slates are taken to be as good as this quantile of the logged impressions.
POLICY_QUANTILE = 0.99


@dataclass(frozen=True)
class Appeal:
    biases: np.ndarray
    prior_means: np.ndarray
    """Weight decay is a normal prior. Centred on these, it agrees with the distribution that was found."""
    variances: np.ndarray
    """Of each bias, given the evidence."""
    policy_chance: float
    """Of a gain, for the items that the policy will show."""

    @classmethod
    def fit(cls, model: ClickModel, inputs: Inputs, items: int, past: Inputs | None = None) -> "Appeal":
        everything = inputs.joined(past)
        shown, rows = np.unique(everything.items, return_inverse=True)
        logits, grid, count = model.logits(everything), model.spread * GRID, len(inputs.items)
        likelihood = in_corpus = _log_likelihood(model, inputs, rows[:count], len(shown))
        if past is not None:
            likelihood = in_corpus + _log_likelihood(model, past, rows[count:], len(shown))
        usual = np.bincount(rows, everything.counts * logits) / np.bincount(rows, everything.counts)
        prior, normal = _distribution(likelihood[:: -(-len(shown) // ITEMS_AT_ONCE)]), softmax(-(GRID**2) / 2)
        biases, prior_means = np.zeros((2, items), np.float32)
        variances = np.full(items, model.spread**2, np.float32)
        for first in range(0, len(shown), ITEMS_AT_ONCE):
            part = slice(first, first + ITEMS_AT_ONCE)
            each = softmax(likelihood[part].astype(np.float64), axis=1)
            rates = (each * expit(usual[part, None] + grid)) @ prior / (each @ prior)
            biases[shown[part]] = logit(rates.clip(1e-9, 1 - 1e-9)) - usual[part]
            variances[shown[part]] *= _moments(each, normal)[1]
            # A normal prior passes on this share of a change in its mean: nearly none for a much-shown item.
            mean, passed_on = _moments(softmax(in_corpus[part].astype(np.float64), axis=1), normal)
            prior_means[shown[part]] = (biases[shown[part]] - model.spread * mean) / passed_on.clip(
                min=MIN_PASSED_ON
            )
        best = np.quantile(logits[:count] + biases[inputs.items], POLICY_QUANTILE)
        return cls(biases, prior_means, variances, float(expit(best)))


def _log_likelihood(model: ClickModel, inputs: Inputs, rows: np.ndarray, items: int) -> np.ndarray:
    """[items, grid] That of a gain is seen × liked, of which the first is the same all over the grid."""
    logits, sign = model.logits(inputs), np.where(inputs.gains, 1, -model.seen(inputs)).astype(np.float32)
    likelihood, ignored = np.empty((items, len(GRID)), np.float32), ~inputs.gains
    for place, bias in enumerate(model.spread * GRID):
        liked = np.clip(1 / (1 + np.exp(-bias - logits)), 1e-30, MAX_CHANCE)
        likelihood[:, place] = np.bincount(rows, inputs.counts * np.log(ignored + sign * liked), items)
    return likelihood


def _moments(likelihood: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The posterior's mean and variance, in units of the spread."""
    mean, squares = (likelihood @ (prior * GRID**power) / (likelihood @ prior) for power in (1, 2))
    return mean, np.maximum(squares - mean**2, 0)


def _distribution(log_likelihood: np.ndarray) -> np.ndarray:
    """Of the biases over the grid, by smoothed EM."""
    likelihood = softmax(log_likelihood.astype(np.float64), axis=1)
    prior = usual = softmax(-2.5 * np.log1p(GRID**2 / 3))  # Student's t
    for _ in range(ITERATIONS):
        counts = prior * (likelihood.T @ (1 / (likelihood @ prior)))
        prior = np.convolve(counts, [0.25, 0.5, 0.25], "same") + PRIOR_ITEMS * usual
        prior /= prior.sum()
    return prior
