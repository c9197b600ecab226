"""The response head's fit to held-out users. It tunes how much each part counts, and says when to stop.

Thin logs overfit an item's own vector within one epoch, and rich ones need all of it. No weight decay suits
both, and the training loss always asks for less. So the scales follow the held-out loss instead.
"""

from typing import Literal

import numpy as np
import tensorflow as tf
import tf_keras as keras

from ..data.batches import Batch, batch_spec
from ..layers.item_tower import FIRST_BIAS
from ..tracing import traced
from .learner import Learner
from .workers import Workers

Progress = Literal["better", "same", "worse"]

STEPS_AN_EPOCH = 20
LEARNING_RATE, MIX_LEARNING_RATE = 0.06, 0.03
# In standard errors. A later epoch has had more tuning and averaging, so it gets the benefit of the doubt.
BETTER_BY, WORSE_BY = 1.0, 2.0
# Large logs can prove a gain that is not worth an epoch: under half a percent in each reward's likelihood.
NATS_A_REWARD = 0.005


class HeldOutFit:
    def __init__(self, learner: Learner, batches: list[Batch], workers: Workers) -> None:
        self._learner, self._batches, self._workers = learner, batches, workers
        self.is_judge = learner.parts.share >= 0.5
        """Whether the policy follows the response head enough for its fit to say when to stop."""
        self._log_scales, mix = learner.parts.tower.log_scales, learner.network.encoder.mix
        rates = {self._log_scales.ref(): LEARNING_RATE} | (
            {} if mix is None else {mix.ref(): MIX_LEARNING_RATE}
        )
        self._tuned = [weight.deref() for weight in rates]
        self._optimizers = [
            keras.optimizers.legacy.Adam(rate * learner.parts.share, 0.5, 0.99) for rate in rates.values()
        ]
        self.variables = [
            variable
            for optimizer, weight in zip(self._optimizers, self._tuned, strict=True)
            for variable in (
                optimizer.iterations,
                optimizer.add_slot(weight, "m"),
                optimizer.add_slot(weight, "v"),
            )
        ]
        for optimizer in self._optimizers:
            _ = optimizer.learning_rate  # As in Optimizer.
        spec = [batch_spec(batches[0])]
        self._descend, self._losses = traced(self._descend_once, spec), traced(learner.response_losses, spec)
        self._least_gain = NATS_A_REWARD * sum(np.count_nonzero(batch.returns) for batch in batches)
        self._best: np.ndarray | None = None

    def tune(self, step: int, steps_an_epoch: int) -> None:
        """Call it after each step of training."""
        number, rest = divmod(step, max(steps_an_epoch // STEPS_AN_EPOCH, 1))
        if not rest:
            self._descend(self._batches[number % len(self._batches)])

    def judge(self) -> tuple[float, Progress]:
        """The log-likelihood of an impression. A difference that may be chance leaves an epoch the same."""
        losses = np.concatenate([self._losses(batch) for batch in self._batches], dtype=np.float64)
        score = -losses.sum() / sum(len(batch.items) for batch in self._batches)
        if self._best is not None:
            excess = losses - self._best
            standard_error = excess.std() * np.sqrt(len(excess))
            if not excess.sum() < -max(BETTER_BY * standard_error, self._least_gain):
                return score, "same" if excess.sum() < WORSE_BY * standard_error else "worse"
        self._best = losses
        return score, "better"

    def _descend_once(self, batch: Batch) -> None:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(self._tuned)
            losses = self._learner.response_losses(batch)
        gradients = self._workers.sum(tape.gradient(losses, self._tuned))
        # The biases have priors that were counted from all the training users, who are far more.
        gradients[0] *= tf.sequence_mask(FIRST_BIAS, self._log_scales.shape[0], tf.float32)
        for optimizer, gradient, weight in zip(self._optimizers, gradients, self._tuned, strict=True):
            optimizer.apply_gradients([(gradient, weight)])
        self._log_scales.assign(tf.clip_by_value(self._log_scales, *self._learner.parts.log_scale_range))
