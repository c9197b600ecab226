"""The reward per slot of a policy, if it is served next. docs/evaluation.md gives the reasons.

estimate = the reward model's mean over the policy's slates × (observed ÷ predicted, by importance weights)

It is right if the reward model is, and, as the logs grow, if the propensities are.
"""

from dataclasses import dataclass

import numpy as np

from ..intervals import Estimate
from .jackknife import Folds, margin, ratio, standard_error
from .reward_model import RewardModel

# The spread of the reward model's relative error on slates, until the weighted impressions say otherwise.
MODEL_ERROR = 0.1
# An old recommender knows things that a learned β does not. Its picks may be this much better, or worse.
CONFOUNDING = 1.15
# What a slot of which the logs say nothing is taken to earn, as a multiple of the reward model's guess.
GAP_LOW, GAP_VALUE, GAP_HIGH = 0.0, 0.5, 1.25


@dataclass(frozen=True)
class Logged:
    """Each array has one row for each held-out impression."""

    users: np.ndarray  # numbered from 0
    rewards: np.ndarray
    features: np.ndarray
    has_propensity: np.ndarray


@dataclass(frozen=True)
class Slots:
    """What a policy would show next. But for `weights`, arrays have one row for each slot."""

    anchors: np.ndarray
    """The impression whose user and state it has."""
    shares: np.ndarray
    features: np.ndarray
    evidence: np.ndarray
    """From 0, where the logs show nothing like it, to 1."""
    weights: np.ndarray
    """[impressions] The importance weights."""
    new_share: float = 0.0
    """Of the slots, those of items that the logs could not have shown."""


@dataclass(frozen=True)
class Value:
    replicates: np.ndarray
    below: dict[str, float]
    """How far each kind of doubt reaches below the estimate."""
    above: float
    evidence: float
    limits: tuple[float, float]
    """No mean can pass the rewards that were seen."""

    @property
    def estimate(self) -> Estimate:
        reaches = np.array([0, -sum(self.below.values()), self.above])
        value, low, high = np.clip(self.replicates[0] + reaches, *self.limits)
        return Estimate(value=value, low=low, high=high)


class Estimator:
    def __init__(self, logged: Logged) -> None:
        self.logged, self.folds = logged, Folds(logged.users)
        sizes = {sign: np.maximum(sign * logged.rewards, 0) for sign in (1, -1)}
        self.models = {
            sign: RewardModel.fit(logged.features, values, self.folds)
            for sign, values in sizes.items()
            if values.any()
        }

    def value(self, slots: Slots, impressions: np.ndarray | None = None) -> Value:
        """In the states of the `impressions` that are marked, or in all."""
        shares = slots.shares * (True if impressions is None else impressions[slots.anchors])
        total = self.folds.sums(shares, slots.anchors)
        # The share of the slates that impressions with a logged propensity stand for.
        exact = slots.weights @ self.logged.has_propensity / max(slots.weights.sum(), len(slots.weights))
        replicates, model_error, confounded, gap_below, gap_above = np.zeros(len(total)), 0.0, 0.0, 0.0, 0.0
        for sign, model in self.models.items():
            correction, trust = self._correction(sign, slots.weights)
            predicted = model.predict(slots.features) * shares[:, None]
            known, unknown = (
                correction * ratio(self.folds.sums(predicted * part[:, None], slots.anchors), total)
                for part in (slots.evidence, 1 - slots.evidence)
            )
            # An unknown gain may be missing, and an unknown cost may be double.
            low, middle, high = (GAP_LOW, GAP_VALUE, GAP_HIGH) if sign > 0 else (-2.0, -1.0, 0.0)
            replicates += sign * known + middle * unknown
            gap_below, gap_above = (
                gap_below + (middle - low) * unknown[0],
                gap_above + (high - middle) * unknown[0],
            )
            model_error += 2 * MODEL_ERROR * (1 - trust) * known[0]
            # Logged propensities remove the confounding only as far as their correction is applied.
            confounded += (1 - exact * trust) * (CONFOUNDING - 1) * known[0]
        noise = float(np.hypot(margin(replicates), model_error))
        gap_below += slots.new_share * (1 - GAP_LOW) * abs(replicates[0])
        gap_above += slots.new_share * (GAP_HIGH - 1) * abs(replicates[0])
        below = {"noise": noise, "confounding": confounded / CONFOUNDING, "gap": gap_below}
        evidence = float(ratio(shares @ slots.evidence, total[0])) * (1 - slots.new_share)
        limits = min(self.logged.rewards.min(), 0), max(self.logged.rewards.max(), 0)
        return Value(replicates, below, noise + confounded + gap_above, evidence, limits)

    def _correction(self, sign: int, weights: np.ndarray) -> tuple[np.ndarray, float]:
        """Observed over predicted rewards, drawn towards 1 as far as it is noisy, and the share kept."""
        (rows,) = np.nonzero(weights)
        sizes = np.maximum(sign * self.logged.rewards, 0)
        predicted = self.models[sign].predict(self.logged.features[rows]) * weights[rows, None]
        # Cross-fitted: each impression is predicted without its own fold.
        predicted[:, 0] = predicted[np.arange(len(rows)), self.folds.of[rows] + 1]
        observed, expected = self.folds.sums(sizes * weights), self.folds.sums(predicted, rows)
        if not expected.all():
            return np.ones(len(expected)), 0.0
        # A few impressions that all earned nothing show no spread, but say little.
        least = sizes @ sizes / sizes.sum() * (weights[rows] @ predicted[:, 0]) / expected[0] ** 2
        trust = MODEL_ERROR**2 / (MODEL_ERROR**2 + max(standard_error(observed / expected) ** 2, least / 2))
        return 1 + trust * (observed / expected - 1), trust
