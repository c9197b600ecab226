"""Puts returns of any unit, tail and sign on one scale, so that one learning rate suits all logs."""

import tensorflow as tf

from .corpus import SplitSummary

# Were the negative returns to outweigh the positive, the policy would flee to whatever is never shown.
MAX_NEGATIVE_SHARE = 0.5


def scale_returns(returns: tf.Tensor, training: SplitSummary, knee: float | None) -> tf.Tensor:
    """In units of the mean size of a training return. Past `knee` they grow with the logarithm."""
    positive, negative = training.positive_return, training.negative_return
    damping = min(1.0, MAX_NEGATIVE_SHARE * positive / negative) if positive and negative else 1.0
    mean = (positive + damping * negative) / max(training.rewarded, 1) or 1.0
    scaled = returns * tf.where(returns < 0, damping / mean, 1 / mean)
    if knee is None:
        return scaled
    return tf.clip_by_value(scaled, -knee, knee) * (1 + tf.math.log(tf.maximum(tf.abs(scaled) / knee, 1.0)))
