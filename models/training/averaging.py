"""A running mean of the weights over the epochs, which is steadier than any one epoch's."""

from collections.abc import Callable, Sequence

import tensorflow as tf

from ..blocks import rewrite


class Average:
    """Each epoch counts `memory` times as much as the next. The weights that it began with do not count.

    An epoch that would make it worse is left out, so it also serves as the copy of the best weights.
    """

    def __init__(self, weights: Sequence[tf.Variable], memory: float) -> None:
        self._memory, self._epochs = memory, tf.Variable(0)
        self._pairs = [(weight, tf.Variable(tf.zeros(weight.shape))) for weight in weights]

    @property
    def variables(self) -> list[tf.Variable]:
        return [self._epochs, *(mean for _, mean in self._pairs)]

    def add_epoch(self, is_kept: Callable[[], bool] = lambda: True) -> None:
        """While `is_kept` decides, the weights hold the mean as it would be. That takes no third copy."""
        share = (1 - self._memory) / (1 - self._memory ** (int(self._epochs) + 1))
        self._rewrite(lambda latest, old: [old + share * (latest - old)])
        keeps = is_kept()
        self._rewrite(lambda new, old: [old + (new - old) / share, new if keeps else old])
        self._epochs.assign_add(int(keeps))

    def replace_weights(self) -> None:
        self._rewrite(lambda _, mean: [mean])

    def _rewrite(self, function: Callable[[tf.Tensor, tf.Tensor], list[tf.Tensor]]) -> None:
        for weight, mean in self._pairs:
            rewrite(function, weight, mean)
