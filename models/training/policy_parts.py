"""The parts of the policy's item vectors that serving has no use for, and how they add up."""

from typing import Literal

import numpy as np
import tensorflow as tf

from ..blocks import row_blocks
from ..checkpoint import Checkpoint, ModelCard, embedding_tables
from ..data.corpus import CorpusSummary
from ..data.features import ItemFeatures
from ..layers.attention import Ageing, PositionBias
from ..layers.item_tower import (
    FIRST_BIAS,
    LOG_SCALE_RANGE,
    OWN_VECTOR,
    SPECTRAL,
    ItemTower,
    SpectralEmbedding,
)
from ..layers.response import BIAS_SPEEDS, ResponseHead
from ..priors import click_model
from ..priors.appeal import Appeal
from ..priors.counted import Priors
from ..priors.placement import fill_from_features, placed_shares
from ..priors.popularity import offsets_in_service, offsets_in_training

TRUST_SPEED = 2.0
# Where items differ less than this in the log size of a gain, as with clicks, size biases are held back.
WIDE_SIZE_SPREAD, MIN_SCALE = 0.3, 0.05

Stage = Literal["warm_up", "training", "service"]


def response_share(card: ModelCard, summary: CorpusSummary) -> float:
    """How far the policy follows the response head. For the rest it follows popularity, or its own biases."""
    has_head = card.loss.response and card.model.item_bias and card.loss.correction != "none"
    return summary.reward_variation * has_head


def published_tables(checkpoint: Checkpoint) -> dict[str, tf.Variable]:
    """Those that training does not read, and that `PolicyParts.publish` writes whole."""
    tables = embedding_tables(checkpoint.model)
    return {name: tables[name] for name in ["policy_items", *["input_items"] * checkpoint.card.model.tied]}


class PolicyParts(tf.Module):
    """Ids and features, the priors, and what the response head says of each item."""

    def __init__(
        self, checkpoint: Checkpoint, summary: CorpusSummary, features: ItemFeatures | None, priors: Priors
    ) -> None:
        super().__init__()
        settings, loss, vocabulary = checkpoint.card.model, checkpoint.card.loss, checkpoint.vocabulary
        self._model, self._settings = checkpoint.model, settings
        self.share = response_share(checkpoint.card, summary)
        self.response = ResponseHead(settings.dimensions, summary.splits["train"]) if self.share else None
        speeds = BIAS_SPEEDS if self.response else [1.0] * settings.item_bias
        spectral = self._spectral(priors.vectors, features)
        self.tower = ItemTower(vocabulary.item_counts > 0, features, settings.dimensions, speeds, spectral)
        counted = priors.click_model
        self.log_scale_range = np.outer(LOG_SCALE_RANGE, np.ones(self.tower.log_scales.shape[0])).astype("f4")
        self.knows_tastes = False
        """Whether the spectral vectors make up most of the items' vectors, and foretell rewards too."""
        if counted and priors.vectors is not None:
            # An item's own vector is for what the spectral one leaves unexplained.
            squares = np.einsum("nd,nd->n", priors.vectors, priors.vectors)
            explained = self.share**2 * np.average(squares, weights=vocabulary.item_counts)
            self.knows_tastes = explained * min(np.exp(counted.weights[click_model.LOG_SCALE]), 1) > 0.5
            log_shares = np.log(np.maximum([explained, 1 - explained], MIN_SCALE))
            # It may take no more credit than that: where all that is shown matches, no loss would object.
            self.log_scale_range[:, SPECTRAL] = counted.weights[click_model.LOG_SCALE] + [log_shares[0], 0]
            self.tower.log_scales[SPECTRAL].assign(self.log_scale_range[0, SPECTRAL])
            self.tower.log_scales[OWN_VECTOR].assign(log_shares[1])
        # Where the old recommender shows little but matches, the logs understate what a mismatch costs.
        self._taste_weight = 1 + self.share * (priors.mean_match or 0) ** 2
        self.position = PositionBias(counted.log_attention) if counted and priors.has_positions else None
        self.ageing = (
            Ageing(priors.lifetimes, priors.age_scale) if priors.lifetimes and priors.age_scale else None
        )
        self._exposure, self._prior_means = (
            None if values is None else tf.Variable(values, trainable=False)
            for values in (priors.exposure, priors.appeal and priors.appeal.prior_means)
        )
        # Never negative: being passed over may say nothing of an item, but it is no reason to serve it.
        self.raw_trust = tf.Variable(0.0, constraint=tf.nn.relu)
        if counted and priors.appeal:
            self._start_from(counted, priors.appeal)
        if priors.size_spread is not None:
            scale = np.clip(priors.size_spread / WIDE_SIZE_SPREAD, MIN_SCALE, 1)
            self.tower.log_scales[FIRST_BIAS + 1].assign(np.log(scale))
        # In logs of clicks alone, popularity is the only sign of what is good.
        popularity = 1.0 if loss.correction == "none" else 1 - summary.reward_variation
        presence = (
            priors.lifetimes.traffic_shares() if priors.lifetimes and loss.correction != "none" else 1.0
        )
        offsets = {
            "warm_up": offsets_in_training(vocabulary, 1.0, presence),
            "training": offsets_in_training(vocabulary, popularity, presence),
            "service": offsets_in_service(vocabulary, features is not None) * popularity,
        }
        self._offsets = {stage: tf.Variable(values, trainable=False) for stage, values in offsets.items()}

    def _spectral(
        self, counted: np.ndarray | None, features: ItemFeatures | None
    ) -> SpectralEmbedding | None:
        if counted is None:
            return None
        vectors = counted * np.float32(self.share)
        placed = placed_shares(vectors)
        if features:
            fill_from_features(vectors, placed, features)
        return SpectralEmbedding(vectors, placed, self._settings.dimensions)

    def _start_from(self, counted: click_model.ClickModel, appeal: Appeal) -> None:
        assert self.response
        intercept, novice, user_rate, trust, _, ageing = counted.weights[
            click_model.INTERCEPT : click_model.FIRST_BAND
        ]
        spread = (counted.spread / click_model.PRIOR_SPREAD) ** self.share
        self.tower.start_biases(self.share * (appeal.biases - appeal.prior_means), spread)
        self.response.start_at(intercept, novice, user_rate, appeal.policy_logit)
        self.raw_trust.assign(trust / TRUST_SPEED)
        if self.ageing:
            self.ageing.start_at(ageing)

    @property
    def dense(self) -> dict[str, tf.Variable]:
        if not self.response:
            return {}
        weights = self.response.weights | {"response_trust": self.raw_trust}
        if self.position:
            weights["response_attention"] = self.position.raw
        if self.ageing:
            weights["response_ageing"] = self.ageing.raw
        return weights

    @property
    def sharpness(self) -> tf.Tensor:
        return self.response.sharpness**self.share if self.response else tf.ones([])

    @property
    def has_counted_biases(self) -> bool:
        return self._prior_means is not None

    def log_exposure(self, rows: tf.Tensor) -> tf.Tensor:
        return _gather_or_zeros(self._exposure, rows)

    def items(self, rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The tower's vectors and biases. The first bias is drawn towards what the counts suggest."""
        vectors, biases = self.tower(rows)
        if self.response:
            suggested = TRUST_SPEED * self.raw_trust * self.log_exposure(rows) + _gather_or_zeros(
                self._prior_means, rows
            )
            biases += suggested[:, None] * (self.share * tf.one_hot(0, biases.shape[1]))
        return vectors, biases

    def compose(self, vectors: tf.Tensor, biases: tf.Tensor, rows: tf.Tensor, stage: Stage) -> tf.Tensor:
        """The vectors and biases of `rows`, as the policy's head takes them.

        A warm-up is uncorrected, and tends to π ∝ r·β (section 6.1). Popularity takes up most of β, so that
        what is left when it goes is about π ∝ r.
        """
        if not self._settings.item_bias:
            return vectors
        bias = biases[:, 0]
        if self.response and stage != "warm_up":
            # All items age alike, so their freshness at the end of the logs gives the softmax of any moment.
            freshness = self.ageing(rows) if self.ageing else tf.zeros_like(bias)
            bias += self.share * (self.response.policy_bias(biases, freshness) - bias)
            vectors, bias = self.sharpness * self._taste_weight * vectors, self.sharpness * bias
        elif self.response:
            # Clicks per impression would credit an item with the position that it had.
            bias += self.share * (tf.stop_gradient(bias) - bias)
        bias += self._settings.temperature * tf.gather(self._offsets[stage], rows)
        return tf.concat([vectors, bias[:, None]], axis=1)

    def publish(self) -> None:
        """Write the items' vectors into the model, as they are to be served."""
        for rows in row_blocks(self.tower.ids.shape[0]):
            vectors, biases = self.items(rows)
            served = self.compose(vectors, biases, rows, "service")
            self._model.policy.vectors.scatter_update(tf.IndexedSlices(served, rows))
            if self._settings.tied:
                self._model.encoder.items.table.scatter_update(tf.IndexedSlices(vectors, rows))


def _gather_or_zeros(values: tf.Variable | None, rows: tf.Tensor) -> tf.Tensor:
    return tf.zeros_like(rows, tf.float32) if values is None else tf.gather(values, rows)
