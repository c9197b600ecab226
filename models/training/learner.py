"""Trains a dual-head model: the losses of a batch, and one step on them."""

import math

import tensorflow as tf

from ..checkpoint import Checkpoint, cell_weights, embedding_tables
from ..data.batches import Batch, hide_some_contexts
from ..data.corpus import CorpusSummary
from ..data.features import ItemFeatures
from ..dual_head import States
from ..layers.response import Pairs
from ..losses import advantages, correction_weights, policy_loss
from ..settings import LossSettings
from ..softmax import Negatives, Proposal, Softmax, kl_divergence
from .optimizer import Optimizer
from .policy_parts import PolicyParts, Stage
from .workers import Workers

# The corrected loss is far noisier than the response head's, with which it shares its weights.
POLICY_WEIGHT_BESIDE_RESPONSE = 0.3


class Learner:
    """It trains the model in place, but for the policy's item vectors, which `parts.publish` writes."""

    def __init__(
        self,
        checkpoint: Checkpoint,
        summary: CorpusSummary,
        features: ItemFeatures | None = None,
        weight_decay: float = 0.0,
        seed: int = 0,
        workers: Workers | None = None,
    ) -> None:
        self.network, self.parts = checkpoint.model, PolicyParts(checkpoint, summary, features)
        self._settings, self._loss = checkpoint.card.model, checkpoint.card.loss
        self._seed, self._workers, self._items = seed, workers or Workers(), len(checkpoint.vocabulary.items)
        # The penalty counts once an epoch, like a prior, so it matters less as the logs grow.
        self._decay_per_impression = weight_decay / summary.splits["train"].impressions
        softmax = self._loss.softmax
        exact = softmax == "exact" or (softmax == "auto" and self._items <= 2 * self._loss.negatives)
        self._proposal = None if exact else Proposal(checkpoint.vocabulary.item_counts)
        self.step = tf.Variable(0, trainable=False, dtype=tf.int64)

    @property
    def tables(self) -> dict[str, tf.Variable]:
        """The weights whose gradients are sparse. These names, and those of `dense`, are a stored format."""
        tower = self.parts.tower
        tables = embedding_tables(self.network) | {"tower_items": tower.ids}
        if tower.features:
            tables["tower_features"] = tower.features.table
        published = ["policy_items", *["input_items"] * self._settings.tied]
        return {name: table for name, table in tables.items() if name not in published}

    @property
    def dense(self) -> dict[str, tf.Variable]:
        return cell_weights(self.network) | (self.parts.response.weights if self.parts.response else {})

    @property
    def trained(self) -> list[tf.Variable]:
        return [*self.tables.values(), *self.dense.values()]

    def train_step(
        self, inputs: Batch, optimizer: Optimizer, stage: Stage = "training"
    ) -> dict[str, tf.Tensor]:
        with tf.GradientTape() as tape:
            metrics = self.losses_and_metrics(hide_some_contexts(inputs, self._seeds()[0]), stage)
        gradients = tape.gradient(metrics["loss"], self.trained, unconnected_gradients="zero")
        gradients, totals = self._workers.sum((gradients, tf.stack(list(metrics.values()))))
        optimizer.apply(gradients)
        self.step.assign_add(1)
        return dict(zip(metrics, tf.unstack(totals / self._workers.count), strict=True))

    def losses_and_metrics(self, batch: Batch, stage: Stage = "training") -> dict[str, tf.Tensor]:
        """`loss` is a sum over impressions, so an embedding's step does not shrink as batches grow."""
        settings, network, response = self._loss, self.network, self.parts.response
        if stage == "warm_up":
            settings = settings.model_copy(update={"correction": "none", "kl": 0.0})
        states = network.states(batch, self.parts.tower.vectors if self._settings.tied else None)
        negatives = self._proposal.sample(settings.negatives, self._seeds()[1]) if self._proposal else None
        pairs = self._pairs(batch, states)
        pi, log_pi = self._policy(batch, states, pairs, negatives, stage)

        # β learns from every impression, and must not shape the state (section 4.2).
        beta = network.behaviour.softmax(tf.stop_gradient(states.vectors), states.contexts, negatives)
        log_beta = network.behaviour.log_probability(beta, states.of_impression, batch.items)
        losses = {"behaviour_loss": -log_beta}
        if settings.behaviour == "logged":
            log_beta = tf.where(batch.logged_behaviour > 0, tf.math.log(batch.logged_behaviour), log_beta)

        weights = correction_weights(log_pi, log_beta, settings)
        # λ_K is about K, which would otherwise act as a K-fold learning rate.
        scale = 1 / settings.k if settings.correction == "top_k" else 1.0
        returns, counted = batch.returns, batch.rewards != 0
        if response:
            losses["response_loss"], predicted = response.loss_and_mean(pairs, returns)
            if stage != "warm_up":
                returns, counted = (
                    advantages(returns, predicted, weights, settings.critic),
                    tf.ones_like(counted),
                )
                scale *= POLICY_WEIGHT_BESIDE_RESPONSE / tf.stop_gradient(response.sharpness)
        policy_losses = scale * policy_loss(log_pi, log_beta, returns, settings)
        if settings.kl:
            policy_losses += settings.kl * tf.gather(kl_divergence(beta, pi), states.of_impression)
        losses["policy_loss"] = tf.boolean_mask(policy_losses, counted)

        impressions = tf.cast(tf.size(batch.items), tf.float32)
        penalty = self._decay_per_impression * impressions * self._squared_norm(negatives) / 2
        return {
            "loss": tf.add_n([penalty, *map(tf.reduce_sum, losses.values())]),
            **{name: _mean(values) for name, values in losses.items()},
            **_weight_metrics(weights[counted], (log_pi - log_beta)[counted], settings),
            "entropy": _mean(pi.entropy()),
        }

    def _seeds(self) -> tf.Tensor:
        return tf.random.split(tf.stack([tf.constant(self._seed, tf.int64), self.step]))

    def _pairs(self, batch: Batch, states: States) -> Pairs:
        tastes = self.network.policy.tastes(states.vectors, states.contexts)
        vectors, biases = self.parts.tower(batch.items)
        match = tf.reduce_sum(tf.gather(tastes, states.of_impression) * vectors, axis=1)
        return Pairs(tastes, states.of_impression, match, biases)

    def _policy(
        self, batch: Batch, states: States, pairs: Pairs, negatives: Negatives | None, stage: Stage
    ) -> tuple[Softmax, tf.Tensor]:
        """π in each state, and its log at each logged item."""
        rows = self._rows(negatives)
        vectors, biases = self.parts.tower(rows)
        terms = self.parts.compose(vectors, biases, rows, stage)
        pi = Softmax(self.network.policy.queries(states.vectors, states.contexts), terms, negatives)
        # Composing is linear in the vector, so it serves for the match too.
        summands = self.parts.compose(pairs.match[:, None], pairs.biases, batch.items, stage)
        logits = tf.reduce_sum(summands, axis=1) / self._settings.temperature
        return pi, pi.log_probability(states.of_impression, batch.items, logits)

    def _rows(self, negatives: Negatives | None) -> tf.Tensor:
        return tf.range(self._items) if negatives is None else negatives.items

    def _squared_norm(self, negatives: Negatives | None) -> tf.Tensor:
        multiplicity = tf.ones([self._items]) if negatives is None else tf.exp(-negatives.log_expected_count)
        total = self.parts.tower.squared_norm(self._rows(negatives), multiplicity)
        if self._settings.tied:
            return total
        inputs = tf.gather(self.network.encoder.items.table, self._rows(negatives))
        return total + tf.reduce_sum(multiplicity[:, None] * tf.square(inputs))


def _weight_metrics(
    weights: tf.Tensor, log_ratios: tf.Tensor, settings: LossSettings
) -> dict[str, tf.Tensor]:
    log_cap = math.log(settings.cap) if settings.cap and settings.correction != "none" else math.inf
    return {
        "weight_mean": _mean(weights),
        "capped_share": _mean(tf.cast(log_ratios > log_cap, tf.float32)),
        "effective_sample_size": tf.math.divide_no_nan(
            tf.reduce_sum(weights) ** 2, tf.reduce_sum(weights**2)
        ),
    }


def _mean(values: tf.Tensor) -> tf.Tensor:
    return tf.math.divide_no_nan(tf.reduce_sum(values), tf.cast(tf.size(values), tf.float32))
