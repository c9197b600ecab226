"""The policy's item vectors as training makes them, from the item tower, the critic and popularity."""

import numpy as np
import tensorflow as tf

from ..blocks import row_blocks
from ..checkpoint import Checkpoint, embedding_tables
from ..critic import BIAS_SPEEDS, Critic
from ..data.corpus import CorpusSummary
from ..data.features import ItemFeatures
from ..layers.item_tower import ItemTower
from ..priors.counted import Priors
from ..priors.popularity import offsets_in_service, offsets_in_training


def published_tables(checkpoint: Checkpoint) -> dict[str, tf.Variable]:
    """Those that training does not read, and that `Policy.publish` writes whole."""
    tables = embedding_tables(checkpoint.model)
    return {name: tables[name] for name in ["policy_items", *["input_items"] * checkpoint.card.model.tied]}


class Policy(tf.Module):
    def __init__(
        self, checkpoint: Checkpoint, summary: CorpusSummary, features: ItemFeatures | None, priors: Priors
    ) -> None:
        super().__init__()
        settings, vocabulary, counted = checkpoint.card.model, checkpoint.vocabulary, priors.critic
        self._model, self._settings = checkpoint.model, settings
        scale = checkpoint.card.return_scale(summary)
        self.critic: Critic | None = Critic(settings.dimensions, scale, counted) if counted else None
        speeds = BIAS_SPEEDS if counted else [1.0] * settings.item_bias
        self.tower = ItemTower(vocabulary.item_counts, features, settings.dimensions, speeds)
        if counted:
            self.tower.start_from(counted, features)
        is_corrected = checkpoint.card.loss.correction != "none"
        # In logs of clicks alone, popularity is the only sign of what is good.
        popularity = float(not is_corrected or summary.is_clicks_alone)
        presence = priors.lifetimes.traffic_shares() if priors.lifetimes and is_corrected else 1.0
        self._offsets, self._served_offsets = (
            tf.Variable(values, trainable=False)
            for values in (
                offsets_in_training(vocabulary, popularity, presence),
                offsets_in_service(vocabulary, features if popularity else None) * popularity,
            )
        )

    def items(self, rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The tower's vectors and biases. The first bias is drawn towards what the counts suggest."""
        vectors, biases = self.tower(rows)
        if self.critic:
            biases += tf.gather(self.critic.prior_means, rows)[:, None] * tf.one_hot(0, biases.shape[1])
        return vectors, biases

    def compose(
        self, vectors: tf.Tensor, biases: tf.Tensor, rows: tf.Tensor, served: bool = False
    ) -> tf.Tensor:
        """The vectors and biases of `rows`, as the policy's head takes them."""
        if not self._settings.item_bias:
            return vectors
        bias = self.critic.policy_bias(biases, rows) if self.critic else biases[:, 0]
        bias += self._settings.temperature * tf.gather(
            self._served_offsets if served else self._offsets, rows
        )
        return tf.concat([vectors, bias[:, None]], axis=1)

    def vectors(self, rows: tf.Tensor | np.ndarray, served: bool = False) -> tf.Tensor:
        return self.compose(*self.items(rows), rows, served)

    def publish(self) -> None:
        """Write the items' vectors into the model, as they are to be served."""
        for rows in row_blocks(self.tower.ids.shape[0]):
            served = self.vectors(rows, served=True)
            self._model.policy.vectors.scatter_update(tf.IndexedSlices(served, rows))
            if self._settings.tied:
                inputs = served[:, : self._settings.dimensions]
                self._model.encoder.items.table.scatter_update(tf.IndexedSlices(inputs, rows))
