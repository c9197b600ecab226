"""Puts returns of any unit, tail and sign on one scale, so that one learning rate suits all logs."""

import tensorflow as tf

from .corpus import SplitSummary

# Were the negative returns to outweigh the positive, the policy would flee to whatever is never shown.
MAX_NEGATIVE_SHARE = 0.5


def negative_share(training: SplitSummary) -> float:
    """Of the summed sizes of the scaled returns."""
    negative = _damping(training) * training.negative_return
    return negative / (training.positive_return + negative or 1.0)


def gain_rate(training: SplitSummary) -> float:
    return training.rewarded / training.impressions * (1 - negative_share(training))


def _damping(training: SplitSummary) -> float:
    positive, negative = training.positive_return, training.negative_return
    return min(1.0, MAX_NEGATIVE_SHARE * positive / negative) if positive and negative else 1.0


def return_unit(training: SplitSummary) -> float:
    """The mean size of a training return."""
    total = training.positive_return + _damping(training) * training.negative_return
    return total / max(training.rewarded, 1) or 1.0


def scale_returns(returns: tf.Tensor, training: SplitSummary, knee: float | None) -> tf.Tensor:
    """In that unit. Past `knee` they grow with the logarithm."""
    scaled = returns * tf.where(returns < 0, _damping(training), 1.0) / return_unit(training)
    if knee is None:
        return scaled
    return tf.clip_by_value(scaled, -knee, knee) * (1 + tf.math.log(tf.maximum(tf.abs(scaled) / knee, 1.0)))
