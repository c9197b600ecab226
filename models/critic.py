"""The critic: what showing an item is worth, now and later.

It shares the state and the item vectors with π, and learns from every impression with no importance weight:
what an item earns once it is shown does not depend on how likely it was to be shown. It starts as the counted
click model, whose terms for the user it keeps as they are.
"""

import numpy as np
import tensorflow as tf

from .data.batches import POSITION_EDGES, Batch, user_terms
from .data.return_scale import ReturnScale
from .priors import click_model
from .priors.counted import CriticPriors

# An item's biases are for the chance of a gain, and for the cost.
BIAS_SPEEDS = (2.0, 1.0)
# Adam moves a number by its learning rate at most, which is too slow for attention and ageing.
SPEED = 4.0
MIN_DISPERSION = 1 / 8
# No factor may overflow, or swamp a quantised index: items are remembered long after they go stale.
MAX_LOG = 20.0
# An item that costs more later than it earns now has no log of its worth, so below this share it is a line.
LEAST_WORTH = 0.25


class Critic(tf.Module):
    """μ = a · (σ(m + b₁) · size · exp(w₁m) − exp(w₂m + b₂)), with m = sᵀv and a = attention × freshness.

    Each term also has a state's offset. An item's usual size is counted, as SGD would trust a few long views.
    A gain is worth its size plus the item's consequence.
    """

    def __init__(self, width: int, scale: ReturnScale, priors: CriticPriors) -> None:
        super().__init__()
        self._costs, self._gain_rate, self._counted = (
            scale.negative_share,
            scale.gain_rate,
            priors.click_model,
        )
        self._mean_gain, self._age_scale, self._end = priors.mean_gain, priors.age_scale, priors.end
        self._dispersion = max(priors.sizes.dispersion, MIN_DISPERSION)
        self.offsets, self.intercepts = tf.Variable(tf.zeros([width, 3])), tf.Variable(tf.zeros(3))
        others = np.log([priors.mean_gain, max(scale.reaction_rate * self._costs, 1e-9)])
        self._base_rates = np.array([self._counted.weights[click_model.INTERCEPT], *others], np.float32)
        self.attention = tf.Variable(
            self._counted.log_attention / SPEED, constraint=lambda values: tf.minimum(values, 0.0)
        )
        self.ageing = tf.Variable(
            float(self._counted.weights[click_model.AGEING]) / SPEED, constraint=tf.nn.relu
        )
        self.slopes = tf.Variable([self._gain_rate**2, 0.0])
        # The logits that the log of a factor on μ is worth: about 1 / (1 − p), where a gain has the chance p.
        self.odds_mix = tf.Variable(1.0, trainable=False)
        # Where the old recommender shows little but matches, the logs understate what a mismatch costs.
        self.taste_weight = 1 + priors.mean_match**2
        self.prior_means, self._final_ages, self._consequences, self._sizes, self._caution = (
            tf.Variable(values, trainable=False)
            for values in (
                priors.prior_means,
                priors.final_ages,
                priors.consequences,
                priors.sizes.means,
                priors.caution,
            )
        )

    def terms(
        self, tastes: tf.Tensor, match: tf.Tensor, biases: tf.Tensor, batch: Batch | None
    ) -> list[tf.Tensor]:
        """A gain's logit, its log size over the usual, and the log cost. With no batch, for anyone."""
        appeal = match + biases[..., 0]
        terms = tf.stack([appeal, match * self.slopes[0], appeal * self.slopes[1] + biases[..., 1]], axis=-1)
        logit, *rest = tf.unstack(terms + tastes @ self.offsets + self.intercepts + self._base_rates, 3, -1)
        weights = self._counted.weights[click_model.USER : click_model.EXPOSURE]
        return [
            logit + (tf.linalg.matvec(user_terms(batch, self._gain_rate), weights) if batch else 0),
            *rest,
        ]

    def log_seen(self, batch: Batch) -> tf.Tensor:
        """The chance that an impression gets a fair look: less low on a page, and less once an item ages."""
        bands = tf.raw_ops.Bucketize(input=batch.positions, boundaries=POSITION_EDGES)
        # A dense gradient, since a constrained weight cannot take a sparse one.
        log_attention = SPEED * tf.linalg.matvec(tf.one_hot(bands, click_model.BANDS), self.attention)
        return log_attention + self._log_freshness(batch.items, batch.times)

    def losses(self, batch: Batch, terms: list[tf.Tensor]) -> tf.Tensor:
        """Each impression's negative log-likelihood."""
        (logit, log_size, log_cost), log_seen, rewards = terms, self.log_seen(batch), batch.rewards
        log_size += tf.math.log(tf.gather(self._sizes, batch.items))
        losses = gain_losses(rewards > 0, logit, log_seen)
        # A gamma likelihood of the gains. Noisy sizes teach less.
        losses += (
            tf.cast(rewards > 0, tf.float32)
            * (rewards * _bounded_exp(-log_size) + log_size)
            / self._dispersion
        )
        if self._costs:
            losses += _bounded_exp(log_cost + log_seen) - tf.nn.relu(-rewards) * (log_cost + log_seen)
        return losses

    def values(self, terms: list[tf.Tensor], rows: tf.Tensor, times: tf.Tensor | None = None) -> tf.Tensor:
        """What showing each item first is worth, at `times` or else at the end of the logs."""
        (logit, log_size, log_cost), later = terms, tf.gather(self._consequences, rows)
        mean = tf.sigmoid(logit) * (
            tf.gather(self._sizes, rows) * _bounded_exp(log_size) + later
        ) - _bounded_exp(log_cost)
        return mean * tf.exp(self._log_freshness(rows, times))

    def returns(self, batch: Batch, terms: list[tf.Tensor], trust: float) -> tf.Tensor:
        """`trust` of each impression's value, and for the rest what it would have earned at the top."""
        logged = batch.rewards + tf.cast(batch.rewards > 0, tf.float32) * tf.gather(
            self._consequences, batch.items
        )
        logged /= tf.maximum(
            tf.exp(self.log_seen(batch) - self._log_freshness(batch.items, batch.times)), 0.1
        )
        return trust * self.values(terms, batch.items, batch.times) + (1 - trust) * logged

    def policy_bias(self, biases: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        """[n, 2] to [n], so that a score rises with the item's value. The policy's gradient moves none of it.

        Ageing is exponential, so the order of the items at the end of the logs holds at any later time.
        """
        (appeal, cost), size = tf.unstack(tf.stop_gradient(biases), 2, axis=1), tf.gather(self._sizes, rows)
        worth = 1 + tf.gather(self._consequences, rows) / (self._mean_gain * size)
        size = tf.math.log(size) - tf.gather(self._caution, rows)
        log_worth = tf.math.log(tf.maximum(worth, LEAST_WORTH)) + tf.minimum(worth / LEAST_WORTH - 1, 0)
        factors = tf.stop_gradient(tf.maximum(size + log_worth + self._log_freshness(rows), -MAX_LOG))
        return (appeal + self.odds_mix * factors - 1.5 * self._costs * cost) / self.taste_weight

    def _log_freshness(self, rows: tf.Tensor, times: tf.Tensor | None = None) -> tf.Tensor:
        ages = tf.gather(self._final_ages, rows)
        if times is not None:
            ages -= tf.nn.relu(tf.cast(self._end - times, tf.float32)) / (self._age_scale or np.inf)
        return tf.maximum(-SPEED * self.ageing * tf.nn.relu(ages), -MAX_LOG)


def gain_losses(is_gain: tf.Tensor, logit: tf.Tensor, log_seen: tf.Tensor) -> tf.Tensor:
    """An impression gains if it is seen and then liked."""
    log_liked = -tf.nn.softplus(-logit)
    missed = -tf.math.expm1(log_seen) + tf.exp(log_seen + log_liked - logit)
    return -tf.where(is_gain, log_seen + log_liked, tf.math.log(missed + 1e-6))


def _bounded_exp(values: tf.Tensor) -> tf.Tensor:
    return tf.exp(tf.minimum(values, MAX_LOG / 2))
