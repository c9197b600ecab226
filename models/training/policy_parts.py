"""The parts of the policy's item vectors that serving has no use for, and how they add up."""

from typing import Literal

import tensorflow as tf

from ..checkpoint import Checkpoint
from ..data.corpus import CorpusSummary
from ..data.features import ItemFeatures
from ..layers.item_tower import ItemTower
from ..layers.response import BIAS_SPEEDS, ResponseHead
from ..popularity import offsets_in_service, offsets_in_training

ROWS_AT_ONCE = 50_000

Stage = Literal["warm_up", "training", "service"]


class PolicyParts(tf.Module):
    """Ids and features, popularity, and what the response head says of each item."""

    def __init__(self, checkpoint: Checkpoint, summary: CorpusSummary, features: ItemFeatures | None) -> None:
        super().__init__()
        settings, loss, vocabulary = checkpoint.card.model, checkpoint.card.loss, checkpoint.vocabulary
        self._model, self._settings = checkpoint.model, settings
        # In logs of clicks alone, popularity is the only sign of what is good.
        follows_popularity = loss.correction == "none" or not summary.traffic.rewards_vary
        self.response = None
        if loss.response and settings.item_bias and not follows_popularity:
            self.response = ResponseHead(settings.dimensions, summary.splits["train"])
        speeds = BIAS_SPEEDS if self.response else [1.0] * settings.item_bias
        self.tower = ItemTower(vocabulary.item_counts > 0, features, settings.dimensions, speeds)
        offsets = {
            "warm_up": offsets_in_training(vocabulary, follows_popularity=True),
            "training": offsets_in_training(vocabulary, follows_popularity),
            "service": offsets_in_service(vocabulary, features is not None) * follows_popularity,
        }
        self._offsets = {stage: tf.Variable(values, trainable=False) for stage, values in offsets.items()}

    def compose(self, vectors: tf.Tensor, biases: tf.Tensor, rows: tf.Tensor, stage: Stage) -> tf.Tensor:
        """The tower's vectors and biases of `rows`, as the policy's head takes them.

        A warm-up is uncorrected, and tends to π ∝ r·β (section 6.1). Popularity takes up most of β, so that
        what is left when it goes is about π ∝ r.
        """
        if not self._settings.item_bias:
            return vectors
        bias = biases[:, 0]
        if self.response and stage != "warm_up":
            sharpness = self.response.sharpness
            vectors, bias = sharpness * vectors, sharpness * self.response.policy_bias(biases)
        bias += self._settings.temperature * tf.gather(self._offsets[stage], rows)
        return tf.concat([vectors, bias[:, None]], axis=1)

    def publish(self) -> None:
        """Write the items' vectors into the model, as they are to be served."""
        items = self.tower.ids.shape[0]
        for start in range(0, items, ROWS_AT_ONCE):
            rows = tf.range(start, min(start + ROWS_AT_ONCE, items))
            vectors, biases = self.tower(rows)
            served = self.compose(vectors, biases, rows, "service")
            self._model.policy.vectors.scatter_update(tf.IndexedSlices(served, rows))
            if self._settings.tied:
                self._model.encoder.items.table.scatter_update(tf.IndexedSlices(vectors, rows))
