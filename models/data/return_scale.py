"""Puts returns of any unit, tail and sign on one scale, so that one learning rate suits all logs."""

from dataclasses import dataclass

import tensorflow as tf

from .corpus import Skips, SplitSummary

# Were the negative returns to outweigh the positive, the policy would flee to whatever is never shown.
MAX_NEGATIVE_SHARE = 0.5


@dataclass(frozen=True)
class ReturnScale:
    knee: float | None
    skips: Skips
    unit: float
    """The mean size of a training return."""
    damping: float
    reaction_rate: float
    negative_share: float
    """Of the summed sizes of the scaled returns."""

    @classmethod
    def of(cls, training: SplitSummary, knee: float | None = None, has_skips: bool = False) -> "ReturnScale":
        skips = training.skips if has_skips else Skips()
        positive, negative = training.positive_return * skips.kept_share, training.negative_return
        damping = min(1.0, MAX_NEGATIVE_SHARE * positive / negative) if positive and negative else 1.0
        total, reactions = positive + damping * negative or 1.0, training.rewarded - skips.count
        rate = reactions / training.impressions
        return cls(knee, skips, total / max(reactions, 1), damping, rate, damping * negative / total)

    @property
    def gain_rate(self) -> float:
        return self.reaction_rate * (1 - self.negative_share)

    def __call__(self, returns: tf.Tensor, rewards: tf.Tensor | None = None) -> tf.Tensor:
        """A gain counts by what it earns over a skip. Past the knee, returns grow with the logarithm."""
        rewards = returns if rewards is None else rewards
        returns -= self.skips.mean * tf.cast(rewards > 0, tf.float32)
        scaled = returns * tf.where(returns < 0, self.damping, 1.0) / self.unit
        scaled = tf.where(is_skip(rewards, self.skips.below), 0.0, scaled)
        if (knee := self.knee) is None:
            return scaled
        return tf.clip_by_value(scaled, -knee, knee) * (1 + tf.math.log(tf.maximum(abs(scaled) / knee, 1.0)))


def is_skip(rewards: tf.Tensor, below: float) -> tf.Tensor:
    return (rewards > 0) & (rewards < below)
