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
BIAS_SPEEDS = (1.0, 3.0, 1.0)
# Until a batch says otherwise, sizes vary by half their mean, on the evidence of this many gains.
PRIOR_VARIANCE, PRIOR_GAINS = 0.25, 5.0
MIN_VARIANCE = 1 / 8
MAX_LOG_RETURN = 10.0
FIRST_SHARPNESS, MAX_SHARPNESS = 4.0, 8.0
# Adam moves a number by its learning rate at most, which is too slow for one that must double.
SHARPNESS_SPEED = 4.0


class Pairs(NamedTuple):
    """The impressions' states and items, as far as the heads need them."""

    tastes: tf.Tensor  # [states, width]
    states: tf.Tensor  # [impressions] rows of `tastes`
    match: tf.Tensor  # [impressions] sᵀv
    biases: tf.Tensor  # [impressions, biases]


class ResponseHead(tf.Module):
    """μ = σ(m + b₁) · exp(w₂m + b₂) − exp(w₃m + b₃), where m = sᵀv. Each term also has a state's offset.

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
        self.log_mix = tf.Variable(np.log([1.5, max(1.5 * costs, 1e-9)]).astype(np.float32))
        self.raw_sharpness = tf.Variable(
            math.log((FIRST_SHARPNESS - 1) / (MAX_SHARPNESS - FIRST_SHARPNESS)) / SHARPNESS_SPEED
        )

    def loss_and_mean(self, pairs: Pairs, returns: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Each impression's negative log-likelihood, and μ."""
        tastes, states, match, biases = pairs
        appeal = match + biases[:, 0]
        terms = tf.concat([appeal[:, None], appeal[:, None] * self.slopes + biases[:, 1:]], axis=1)
        terms += tf.gather(tastes @ self.offsets + self.intercepts + self._base_rates, states)
        logit, log_size, log_cost = tf.unstack(terms, 3, axis=1)
        is_gain = tf.cast(returns > 0, tf.float32)
        losses = tf.nn.sigmoid_cross_entropy_with_logits(is_gain, logit) + _size_losses(returns, log_size)
        mean = tf.sigmoid(logit) * _bounded_exp(log_size)
        if self._has_costs:
            cost = _bounded_exp(log_cost)
            losses, mean = losses + cost - tf.nn.relu(-returns) * log_cost, mean - cost
        return losses, mean

    def policy_bias(self, biases: tf.Tensor) -> tf.Tensor:
        """[n, 3] to [n]. The policy learns how much size and cost count, and does not move them."""
        size, cost = tf.unstack(tf.stop_gradient(biases[:, 1:]) * tf.exp(self.log_mix), 2, axis=1)
        return biases[:, 0] + size - cost

    @property
    def sharpness(self) -> tf.Tensor:
        """π's logits are this multiple of the shared scores, which alone would keep it flat."""
        return 1 + (MAX_SHARPNESS - 1) * tf.sigmoid(SHARPNESS_SPEED * self.raw_sharpness)

    @property
    def weights(self) -> dict[str, tf.Variable]:
        names = ("offsets", "intercepts", "slopes", "log_mix", "raw_sharpness")
        return {f"response_{name}": getattr(self, name) for name in names}


def _size_losses(returns: tf.Tensor, log_size: tf.Tensor) -> tf.Tensor:
    """A gamma likelihood of the gains, with the batch's own dispersion: noisy sizes teach less."""
    is_gain = tf.cast(returns > 0, tf.float32)
    ratio = returns * _bounded_exp(-log_size)
    squares = tf.reduce_sum(is_gain * tf.square(ratio - 1)) + PRIOR_GAINS * PRIOR_VARIANCE
    variance = tf.maximum(squares / (tf.reduce_sum(is_gain) + PRIOR_GAINS), MIN_VARIANCE)
    return is_gain * (ratio + log_size) / tf.stop_gradient(variance)


def _bounded_exp(values: tf.Tensor) -> tf.Tensor:
    return tf.exp(tf.minimum(values, MAX_LOG_RETURN))
