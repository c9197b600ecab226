"""Where a corrected policy starts.

Importance weights leave few effective samples, and where tastes are faint a corrected policy that starts
from nothing never learns them. An uncorrected one learns from every reward, and tends to r·β / Σ r·β
(section 6.1). Dividing β's popularity out of that leaves about π ∝ r, from which correction goes on.
"""

import numpy as np

from .checkpoint import Checkpoint
from .settings import TrainingSettings


def warm_up_epochs(checkpoint: Checkpoint, settings: TrainingSettings) -> int:
    """At most half of the epochs. Popularity is divided out of the item biases, so it needs those."""
    if checkpoint.card.loss.correction == "none" or not checkpoint.card.model.item_bias:
        return 0
    return min(settings.warm_up_epochs, settings.epochs // 2)


def divide_out_popularity(checkpoint: Checkpoint) -> None:
    checkpoint.model.policy.add_to_logits(-_log_popularity(checkpoint))


def multiply_in_popularity(checkpoint: Checkpoint) -> None:
    checkpoint.model.policy.add_to_logits(_log_popularity(checkpoint))


def _log_popularity(checkpoint: Checkpoint) -> np.ndarray:
    shown = checkpoint.vocabulary.item_counts > 0
    mean_rewards = (
        checkpoint.vocabulary.items["reward"].to_numpy()[shown] / checkpoint.vocabulary.item_counts[shown]
    )
    if np.allclose(mean_rewards, mean_rewards[0], atol=0):
        # In logs of clicks alone, popularity is the only sign of what is good.
        return np.zeros(len(shown))
    model, cap = checkpoint.model, checkpoint.card.loss.cap
    log_beta = model.behaviour.vectors[:, -1].numpy().astype(np.float64)
    log_beta -= np.logaddexp.reduce(log_beta)
    if cap:
        # As in the loss, no item is lifted by more than the cap.
        log_beta = np.maximum(log_beta, -np.log(cap * len(log_beta)))
    return log_beta - log_beta.mean()
