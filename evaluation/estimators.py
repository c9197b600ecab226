"""Off-policy estimates of a slate policy's mean reward per slot.

They assume, as the paper does, that an item's reward does not depend on its place or its neighbours,
and that the logging policy could have shown whatever the target policy shows. States are taken as
logged. A weight is target(a | s) / behaviour(a | s), each as a share of its page's slots.
"""

from dataclasses import dataclass

import numpy as np

RESAMPLES = 1000
# How many impressions' worth of the overall mean each band's mean reward starts from.
PRIOR_IMPRESSIONS = 20


@dataclass(frozen=True)
class Ratio:
    """An estimate as Σ numerators / Σ denominators, with one of each for every user."""

    numerators: np.ndarray
    denominators: np.ndarray

    @classmethod
    def by_user(
        cls, users: np.ndarray, numerators: np.ndarray, denominators: np.ndarray | None = None
    ) -> "Ratio":
        return cls(np.bincount(users, numerators), np.bincount(users, denominators))

    @property
    def value(self) -> float:
        return float(_divide(self.numerators.sum(), self.denominators.sum()))

    def resampled(self) -> np.ndarray:
        """The estimate on bootstrap samples of the users, whose impressions are not independent.

        The samples depend only on the number of users, so two estimates on the same logs are paired.
        """
        random, users = np.random.default_rng(0), len(self.numerators)
        samples = (random.integers(users, size=users) for _ in range(RESAMPLES))
        sums = np.array([(self.numerators[rows].sum(), self.denominators[rows].sum()) for rows in samples])
        return _divide(sums[:, 0], sums[:, 1])


def importance_weights(target: np.ndarray, behaviour: np.ndarray) -> np.ndarray:
    return _divide(target, behaviour)


def effective_sample_size(weights: np.ndarray) -> float:
    return float(_divide(weights.sum() ** 2, (weights**2).sum()))


def ips(users: np.ndarray, weights: np.ndarray, rewards: np.ndarray, cap: float = np.inf) -> Ratio:
    """Unbiased without a cap. A cap lowers the variance, and biases the estimate towards zero."""
    return Ratio.by_user(users, np.minimum(weights, cap) * rewards)


def self_normalised_ips(users: np.ndarray, weights: np.ndarray, rewards: np.ndarray) -> Ratio:
    """Consistent, and blind to a constant error in the propensities."""
    return Ratio.by_user(users, weights * rewards, weights)


def doubly_robust(
    users: np.ndarray, weights: np.ndarray, rewards: np.ndarray, predicted: np.ndarray, direct: np.ndarray
) -> Ratio:
    """Unbiased if the weights or the predictions are right.

    `predicted` is a model's reward for the logged item, and `direct` its mean under the target policy.
    """
    return Ratio.by_user(users, direct + weights * (rewards - predicted))


def predict_by_band(
    users: np.ndarray, rewards: np.ndarray, band: np.ndarray, band_shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`predicted` and `direct` for `doubly_robust`, from the mean reward in each band of the target's ranks.

    Each half of the users is predicted from the other half, so no reward predicts itself.
    """
    bands = band_shares.shape[1]
    predicted, direct = np.zeros(len(rewards)), np.zeros(len(rewards))
    for half in (users % 2 == 0, users % 2 == 1):
        prior = _divide(rewards[~half].sum(), (~half).sum())
        sums = np.bincount(band[~half], rewards[~half], bands) + PRIOR_IMPRESSIONS * prior
        means = sums / (np.bincount(band[~half], minlength=bands) + PRIOR_IMPRESSIONS)
        predicted[half], direct[half] = means[band[half]], band_shares[half] @ means
    return predicted, direct


def _divide(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """0 where the denominator is 0."""
    return np.divide(numerator, denominator, out=np.zeros(np.shape(numerator)), where=denominator != 0)
