"""The critic's fit to held-out users, which says when to stop."""

from typing import Literal

import numpy as np
import tensorflow as tf

from ..data.batches import Batch, batch_spec
from ..tracing import traced
from .learner import Learner

Progress = Literal["better", "same", "worse"]

# In standard errors. A later epoch has had more averaging, so it gets the benefit of the doubt.
BETTER_BY, WORSE_BY = 1.0, 2.0
# Large logs can prove a gain that is not worth an epoch: under half a percent in each reward's likelihood.
NATS_A_REWARD = 0.005


class HeldOutFit:
    def __init__(self, learner: Learner, batches: list[Batch]) -> None:
        critic = learner.policy.critic

        def losses(batch: Batch) -> tf.Tensor:
            assert critic
            terms = critic.terms(*learner.score(batch, was_counted=False)[1:4], batch)
            return tf.math.segment_sum(critic.losses(batch, terms), batch.record)

        self._batches, self._losses = batches, traced(losses, [batch_spec(batches[0])])
        self._least_gain = NATS_A_REWARD * sum(np.count_nonzero(batch.rewards) for batch in batches)
        self._best: np.ndarray | None = None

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
