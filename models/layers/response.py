"""The response head, which predicts an impression's return and is the policy's critic.

It shares the state and the item vectors with π, and learns from every impression with no importance weight:
what an item earns once it is shown does not depend on how likely it was to be shown.
"""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..data.corpus import SplitSummary
from ..data.return_scale import negative_share

# An item's biases are for the chance of a gain, its size, and the cost. One gain says much about size.
BIAS_SPEEDS = (2.0, 3.0, 1.0)
# Until a batch says otherwise, sizes vary by half their mean, on the evidence of this many gains.
PRIOR_VARIANCE, PRIOR_GAINS = 0.25, 5.0
MIN_VARIANCE = 1 / 8
MAX_LOG_RETURN = 10.0
PRIOR_OUTCOMES = 2.0
NOVICE_EVENTS = 2.0
MAX_ODDS = 3.0
MIN_CHANCE = 1e-6
FIRST_SHARPNESS = 4.0
# Adam moves a number by its learning rate at most, which is too slow for one that must double.
SPEED = 4.0


class Pairs(NamedTuple):
    """The impressions' states and items, as far as the heads need them."""

    tastes: tf.Tensor  # [states, width]
    states: tf.Tensor  # [impressions] rows of `tastes`
    vectors: tf.Tensor  # [impressions, width]
    match: tf.Tensor  # [impressions] sᵀv
    biases: tf.Tensor  # [impressions, biases]
    log_attention: tf.Tensor  # [impressions] for its position
    log_freshness: tf.Tensor  # [impressions]
    user_rate: tf.Tensor  # [impressions] from `user_rates`
    novice: tf.Tensor  # [impressions] from `novices`


class ResponseHead(tf.Module):
    """μ = a · (σ(m + b₁) · exp(w₂m + b₂) − exp(w₃m + b₃)), where m = sᵀv and a is attention times freshness.

    Each term also has a state's offset.

    The chance of a gain needs many impressions and its size few, so each is learned, and shrunk, on its own.
    """

    def __init__(self, width: int, training: SplitSummary) -> None:
        super().__init__()
        rewarded, costs = training.rewarded / training.impressions, negative_share(training)
        gains = min(rewarded * (1 - costs), 0.999)
        self._has_costs = costs > 0
        self.offsets = tf.Variable(tf.zeros([width, 3]))
        self.intercepts = tf.Variable(tf.zeros(3))
        self._base_rates = np.log([gains / (1 - gains), 1, max(rewarded * costs, 1e-9)]).astype(np.float32)
        # Where almost every impression gains, tastes show in the size.
        self.slopes = tf.Variable([gains**2, 0.0])
        self._cost_mix = 1.5 * costs
        # The logit of a gain for the items that the policy shows.
        self.raw_policy_logit = tf.Variable(0.0)
        self.gain_rate, self.raw_user_slope = gains, tf.Variable(0.5 / SPEED)
        self.raw_novice_slope = tf.Variable(0.0)
        self.raw_log_sharpness = tf.Variable(math.log(FIRST_SHARPNESS) / SPEED)

    def start_at(self, intercept: float, novice_slope: float, user_slope: float, policy_logit: float) -> None:
        self._base_rates[0] = intercept
        self.raw_novice_slope.assign(novice_slope / SPEED)
        self.raw_user_slope.assign(user_slope / SPEED)
        self.raw_policy_logit.assign(policy_logit / SPEED)

    def loss_and_mean(self, pairs: Pairs, returns: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Each impression's negative log-likelihood, and with full attention its μ and chance of a gain."""
        appeal = pairs.match + pairs.biases[:, 0]
        terms = tf.concat([appeal[:, None], appeal[:, None] * self.slopes + pairs.biases[:, 1:]], axis=1)
        terms += tf.gather(pairs.tastes @ self.offsets + self.intercepts + self._base_rates, pairs.states)
        logit, log_size, log_cost = tf.unstack(terms, 3, axis=1)
        logit += SPEED * (self.raw_user_slope * pairs.user_rate + self.raw_novice_slope * pairs.novice)
        log_seen = pairs.log_attention + pairs.log_freshness
        losses = _gain_losses(returns > 0, logit, log_seen) + _size_losses(returns, log_size)
        mean = tf.sigmoid(logit) * _bounded_exp(log_size)
        if self._has_costs:
            losses += _bounded_exp(log_cost + log_seen) - tf.nn.relu(-returns) * (log_cost + log_seen)
            mean -= _bounded_exp(log_cost)
        return losses, mean * tf.exp(pairs.log_freshness), tf.sigmoid(logit)

    def policy_bias(self, biases: tf.Tensor, log_freshness: tf.Tensor) -> tf.Tensor:
        """[n, 3] and [n] to [n]. The policy's noisy gradient moves none of it."""
        appeal, size, cost = tf.unstack(tf.stop_gradient(biases), 3, axis=1)
        return appeal + tf.stop_gradient(self.odds_mix * (size + log_freshness)) - self._cost_mix * cost

    @property
    def odds_mix(self) -> tf.Tensor:
        """1 / (1 − p): where a gain has the chance p, the log of a factor on μ is worth so many logits."""
        return 1 + tf.minimum(tf.exp(SPEED * self.raw_policy_logit), MAX_ODDS)

    def policy_chance_loss(self, chances: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        """Teaches `odds_mix` its p, which is the weighted mean of the `chances`."""
        logits = tf.fill(tf.shape(chances), SPEED * self.raw_policy_logit)
        return tf.stop_gradient(weights) * tf.nn.sigmoid_cross_entropy_with_logits(
            tf.stop_gradient(chances), logits
        )

    @property
    def sharpness(self) -> tf.Tensor:
        """π's logits are this multiple of the shared scores, which alone would keep it flat."""
        return tf.exp(SPEED * self.raw_log_sharpness)

    @property
    def weights(self) -> dict[str, tf.Variable]:
        names = (
            "offsets",
            "intercepts",
            "slopes",
            "raw_user_slope",
            "raw_novice_slope",
            "raw_policy_logit",
            "raw_log_sharpness",
        )
        return {f"response_{name}": getattr(self, name) for name in names}


def user_rates(record: tf.Tensor, is_gain: tf.Tensor, rate: float) -> tf.Tensor:
    """The log-odds of a gain among each record's other impressions, against everyone's `rate`.

    Some people click on everything. Without this, the items that they saw would get the credit.
    """
    gains, rate = tf.cast(is_gain, tf.float32), min(max(rate, MIN_CHANCE), 0.999)
    outcomes = tf.stack([gains, 1 - gains], axis=1)
    others = tf.gather(tf.math.segment_sum(outcomes, record), record) - outcomes
    prior = PRIOR_OUTCOMES / min(rate, 1 - rate) * np.array([rate, 1 - rate], np.float32)
    return tf.linalg.matvec(tf.math.log1p(others / prior), [1.0, -1.0])


def novices(history_lengths: tf.Tensor) -> tf.Tensor:
    """1 for a user of whom the state knows nothing, falling to 0.

    The old recommender may know such a user well, so what it shows gains with no match that we can see.
    Without this, the model would conclude that items which do not match gain too.
    """
    return NOVICE_EVENTS / (NOVICE_EVENTS + tf.cast(history_lengths, tf.float32))


def _gain_losses(is_gain: tf.Tensor, logit: tf.Tensor, log_seen: tf.Tensor) -> tf.Tensor:
    """An impression gains if it is seen and then liked."""
    log_liked = -tf.nn.softplus(-logit)
    missed = -tf.math.expm1(log_seen) + tf.exp(log_seen + log_liked - logit)
    return -tf.where(is_gain, log_seen + log_liked, tf.math.log(missed + MIN_CHANCE))


def _size_losses(returns: tf.Tensor, log_size: tf.Tensor) -> tf.Tensor:
    """A gamma likelihood of the gains, with the batch's own dispersion: noisy sizes teach less."""
    is_gain = tf.cast(returns > 0, tf.float32)
    ratio = returns * _bounded_exp(-log_size)
    squares = tf.reduce_sum(is_gain * tf.square(ratio - 1)) + PRIOR_GAINS * PRIOR_VARIANCE
    variance = tf.maximum(squares / (tf.reduce_sum(is_gain) + PRIOR_GAINS), MIN_VARIANCE)
    return is_gain * (ratio + log_size) / tf.stop_gradient(variance)


def _bounded_exp(values: tf.Tensor) -> tf.Tensor:
    return tf.exp(tf.minimum(values, MAX_LOG_RETURN))
