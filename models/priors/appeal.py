"""Each item's appeal to everyone, by empirical Bayes. The response head starts from it.

logit(rate of gains) = intercept + trust · log exposure − ageing · mean age + bias

SGD would take many epochs to reach a rare item's bias, and could not learn how the biases are distributed:
often a few lie far above the rest.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, softmax

ITERATIONS = 40
# Until the items say otherwise, on the evidence of this many.
PRIOR_SPREAD, PRIOR_ITEMS = 0.6, 5
GRID = np.linspace(-6, 6, 49)
MIN_PASSED_ON = 0.3
ITEMS_AT_ONCE = 20_000


@dataclass(frozen=True)
class Appeal:
    biases: np.ndarray
    prior_means: np.ndarray
    """Weight decay is a normal prior. Centred on these, it agrees with the distribution that was found."""
    spread: float
    intercept: float
    trust: float
    ageing: float

    @classmethod
    def fit(cls, looks: np.ndarray, gains: np.ndarray, exposure: np.ndarray, ages: np.ndarray) -> "Appeal":
        """Each is per item. `looks` are impressions, weighted by the attention that they had."""
        is_shown = looks > 0
        gains, looks = gains[is_shown], np.maximum(looks, gains)[is_shown]
        features = np.stack([np.ones(len(looks)), exposure[is_shown], -ages[is_shown]], axis=1)
        slopes, normal, spread = _regression(features, looks, gains)
        expected = features @ slopes
        rates = _posterior_rates(expected, spread, looks, gains)
        biases, prior_means = np.zeros((2, len(is_shown)), np.float32)
        biases[is_shown] = logit(rates) - expected
        # A normal prior passes on this share of a change in its mean, and nearly none for a much-shown item.
        passed_on = 1 / (1 + spread**2 * looks * rates * (1 - rates))
        prior_means[is_shown] = (biases[is_shown] - normal) / np.maximum(passed_on, MIN_PASSED_ON)
        return cls(biases, prior_means, spread, *map(float, slopes))


def _regression(
    features: np.ndarray, looks: np.ndarray, gains: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The slopes, the biases under a normal prior, and its spread. Only the intercept may be negative."""
    slopes = np.array([logit((gains.sum() + 1) / (looks.sum() + 2)), 0, 0])
    biases, variance = np.zeros(len(looks)), PRIOR_SPREAD**2
    for _ in range(ITERATIONS):
        rates = expit(features @ slopes + biases)
        information, surplus = looks * rates * (1 - rates), gains - looks * rates
        # Newton's step for the slopes, with the biases integrated out.
        kept = 1 / (1 + variance * information)
        curvature = (features.T * (information * kept)) @ features + np.eye(3)
        step = np.linalg.solve(curvature, features.T @ (kept * (surplus + information * biases)))
        step = np.maximum(slopes + step.clip(-1, 1), [-np.inf, 0, 0]) - slopes
        slopes += step
        biases += (kept * (variance * (surplus - information * (features @ step)) - biases)).clip(-1, 1)
        variance = (biases @ biases + PRIOR_ITEMS * PRIOR_SPREAD**2) / ((1 - kept).sum() + PRIOR_ITEMS)
    return slopes, biases, float(np.sqrt(variance))


def _posterior_rates(expected: np.ndarray, spread: float, looks: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Each item's expected rate, under a distribution of biases that smoothed EM fits on a grid."""

    def on_grid(items: slice) -> tuple[np.ndarray, np.ndarray]:
        logits = expected[items, None] + spread * GRID
        likelihood = softmax(
            gains[items, None] * logits - looks[items, None] * np.logaddexp(0, logits), axis=1
        )
        return likelihood, expit(logits)

    likelihood, _ = on_grid(slice(None, None, -(-len(looks) // ITEMS_AT_ONCE)))
    prior = usual = softmax(-2.5 * np.log1p(GRID**2 / 3))  # Student's t
    for _ in range(ITERATIONS):
        counts = prior * (likelihood.T @ (1 / (likelihood @ prior)))
        prior = np.convolve(counts, [0.25, 0.5, 0.25], "same") + PRIOR_ITEMS * usual
        prior /= prior.sum()
    parts = (on_grid(slice(first, first + ITEMS_AT_ONCE)) for first in range(0, len(looks), ITEMS_AT_ONCE))
    return np.concatenate([(each * rates) @ prior / (each @ prior) for each, rates in parts]).clip(
        1e-9, 1 - 1e-9
    )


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
