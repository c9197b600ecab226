"""A small regression of held-out rewards, which says what a policy's scores are really worth.

E[reward] = exp(θ₊ · x) − exp(θ₋ · x), by Poisson quasi-likelihood, which needs only that mean to be right.
Attention and freshness are then factors. No policy was trained on these rows, so none flatters itself.
"""

from dataclasses import dataclass

import numpy as np

from .jackknife import Folds

PRIOR_PRECISION = 2.0
MAX_ITERATIONS, TOLERANCE = 30, 1e-4


@dataclass(frozen=True)
class RewardModel:
    """Of the gains, or of the costs: it takes sizes that are not negative."""

    weights: np.ndarray
    """[features, replicates]"""
    largest: float

    @classmethod
    def fit(cls, features: np.ndarray, sizes: np.ndarray, folds: Folds) -> "RewardModel":
        """The first feature is 1 throughout, and the others are of about that size."""
        # In this unit a reward is as noisy as a count, so the prior has the same say whatever the rewards.
        unit, count = sizes @ sizes / sizes.sum(), features.shape[1]
        counts, start = sizes / unit, np.append(np.log(sizes.mean() / unit), np.zeros(count - 1))
        weights, prior = start.copy(), PRIOR_PRECISION * np.eye(count)

        def derivatives(rows: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
            part = features[rows]
            expected = np.exp(np.minimum(part @ weights, np.log(counts.max()) + 1))
            return (counts[rows] - expected) @ part, (part.T * expected) @ part

        for _ in range(MAX_ITERATIONS):
            gradient, curvature = derivatives(slice(None))
            gradient, curvature = gradient - prior @ (weights - start), curvature + prior
            step = np.linalg.solve(curvature, gradient)
            if np.abs(step).max() < TOLERANCE:
                break
            weights += step / max(np.abs(step).max(), 1)
        # One step of Newton's is enough to forget a fold.
        left_out = (derivatives(folds.of == fold) for fold in range(folds.count))
        steps = [np.linalg.solve(curvature - of_fold, -slope) for slope, of_fold in left_out]
        replicates = weights[:, None] + np.stack([np.zeros(count), *steps], axis=1)
        replicates[0] += np.log(unit)
        return cls(replicates, float(sizes.max()))

    def predict(self, features: np.ndarray) -> np.ndarray:
        """[n, replicates]"""
        return np.exp(np.minimum(features @ self.weights, np.log(self.largest)))
