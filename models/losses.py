"""The off-policy REINFORCE losses (sections 4, 4.3 and 4.4). Every tensor has one entry per impression."""

import math

import tensorflow as tf

from ..common.errors import InputError
from .settings import DEFAULT_CAP, LossSettings


def top_k_multiplier(log_pi: tf.Tensor, k: int) -> tf.Tensor:
    """λ_K = ∂α/∂π = K(1 − π)^(K−1), for α = 1 − (1 − π)^K."""
    return k * tf.pow(-tf.math.expm1(tf.minimum(log_pi, 0.0)), k - 1.0)


def importance_ratio(log_pi: tf.Tensor, log_beta: tf.Tensor, cap: float | None) -> tf.Tensor:
    """ω = min(π/β, c), from logs, because a million items leave no room for an epsilon on β."""
    log_ratio = log_pi - log_beta
    return tf.exp(log_ratio if cap is None else tf.minimum(log_ratio, math.log(cap)))


def correction_weights(log_pi: tf.Tensor, log_beta: tf.Tensor, settings: LossSettings) -> tf.Tensor:
    """1, ω or ω·λ_K. The cap and the normalisation act on ω alone.

    Normalising divides by the batch's mean ω, which is the paper's sum at an unchanged learning rate.
    It has to be given all impressions, as only their mean ω has expectation 1.
    """
    if settings.correction == "none":
        return tf.ones_like(log_pi)
    ratio = importance_ratio(log_pi, log_beta, settings.cap)
    if settings.normalise:
        ratio = tf.math.divide_no_nan(ratio, tf.reduce_mean(ratio))
    return ratio if settings.correction == "standard" else ratio * top_k_multiplier(log_pi, settings.k)


def advantages(values: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
    """A critic's values, less what the policy earns anyway.

    Without that baseline, a capped weight would favour whatever the old recommender showed most.
    """
    return values - tf.math.divide_no_nan(tf.reduce_sum(weights * values), tf.reduce_sum(weights))


def policy_loss(
    log_pi: tf.Tensor, log_beta: tf.Tensor, returns: tf.Tensor, settings: LossSettings
) -> tf.Tensor:
    """The loss whose gradient is −weight · R · ∇log π. A capped impression keeps its gradient."""
    tf.debugging.assert_shapes([(log_pi, ["n"]), (log_beta, ["n"]), (returns, ["n"])])
    weights = correction_weights(log_pi, log_beta, settings)
    if settings.correction == "none":
        # log π has no floor, so a negative return must stop pushing once the item is rarely chosen.
        weights = tf.where(returns < 0, importance_ratio(log_pi, log_beta, cap=1.0), weights)
    return -tf.stop_gradient(weights * returns) * log_pi


def top_k_off_policy_loss(
    log_pi: tf.Tensor, log_beta: tf.Tensor, returns: tf.Tensor, k: int = 16, cap: float | None = DEFAULT_CAP
) -> tf.Tensor:
    """The top-K off-policy REINFORCE loss of each impression, for a model of your own.

    Its gradient is −min(π/β, cap) · K(1 − π)^(K−1) · R · ∇log π. None flows to β or to the returns.

    Args:
      log_pi: [n] The log of the new policy's probability of each logged item.
      log_beta: [n] The same under the policy that made the logs, as a share of its page's slots.
      returns: [n] What each impression earned.
      k: The size of a slate. 1 gives the standard off-policy correction.
      cap: The most that π/β may count, or None.
    """
    if k < 1 or (cap is not None and not 0 < cap < math.inf):
        raise InputError(f"k must be at least 1, and cap above 0 or None. They are {k} and {cap}.")
    log_pi = tf.convert_to_tensor(log_pi)
    log_beta, returns = tf.cast(log_beta, log_pi.dtype), tf.cast(returns, log_pi.dtype)
    return policy_loss(log_pi, log_beta, returns, LossSettings(correction="top_k", k=k, cap=cap))
