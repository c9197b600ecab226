"""The dual-head model of the paper's figure 1: one state, a policy head π and a behaviour head β."""

import math
from typing import NamedTuple

import tensorflow as tf
import tensorflow_recommenders as tfrs

from .dataset import Batch, History
from .encoder import StateEncoder
from .head import SoftmaxHead
from .losses import correction_weights, policy_loss
from .settings import LossSettings, ModelSettings
from .softmax import Negatives, Proposal, kl_divergence
from .vocabulary import UNKNOWN, Vocabulary
from .workers import Workers

# Requests may come without contexts or times, so the model must also be trained without them.
HIDDEN_CONTEXT_SHARE = 0.25


class States(NamedTuple):
    """The distinct pairs of state and request context in a batch."""

    vectors: tf.Tensor  # [states, width]
    contexts: tf.Tensor  # [states, columns]
    of_impression: tf.Tensor  # [impressions]


class DualHeadModel(tfrs.Model):
    def __init__(
        self, vocabulary: Vocabulary, settings: ModelSettings, loss: LossSettings, seed: int = 0
    ) -> None:
        super().__init__()
        items, values, width = len(vocabulary.items), vocabulary.context_size, settings.dimensions
        self.encoder = StateEncoder(items, values, settings)
        self.policy = SoftmaxHead(items, values, width, settings.temperature, settings.item_bias)
        self.behaviour = SoftmaxHead(items, values, width, temperature=1.0, bias=True)
        self.loss_settings = loss
        exact = loss.softmax == "exact" or (loss.softmax == "auto" and items <= 2 * loss.negatives)
        self._proposal = None if exact else Proposal(vocabulary.item_counts)
        self.decay_per_impression = 0.0
        self.workers = Workers()
        self._seed = seed
        self._step = tf.Variable(0, trainable=False, dtype=tf.int64)
        self.encoder(
            History(tf.zeros([1, 1], tf.int32), tf.zeros([1, 1], tf.int64), tf.zeros([1, 1, 0], tf.int32))
        )

    def states(self, batch: Batch) -> States:
        """Zero-reward impressions do not move the state, so there are far fewer states than impressions."""
        keys = tf.concat([tf.stack([batch.record, batch.history_length], axis=1), batch.contexts], axis=1)
        distinct, of_impression = tf.raw_ops.UniqueV2(x=keys, axis=[0])
        distinct = tf.ensure_shape(distinct, [None, keys.shape[1]])
        vectors = self.encoder.states_at(batch.history, distinct[:, 0], distinct[:, 1])
        return States(vectors, distinct[:, 2:], of_impression)

    def compute_loss(self, inputs: Batch, training: bool = False) -> tf.Tensor:
        return self.losses_and_metrics(inputs, training)["loss"]

    def train_step(self, inputs: Batch) -> dict[str, tf.Tensor]:
        with tf.GradientTape() as tape:
            metrics = self.losses_and_metrics(inputs, training=True)
        gradients = tape.gradient(metrics["loss"], self.trainable_variables, unconnected_gradients="zero")
        gradients, totals = self.workers.sum((gradients, tf.stack(list(metrics.values()))))
        self.optimizer.apply_gradients(zip(gradients, self.trainable_variables, strict=True))
        self._step.assign_add(1)
        return dict(zip(metrics, tf.unstack(totals / self.workers.count), strict=True))

    def losses_and_metrics(self, batch: Batch, training: bool) -> dict[str, tf.Tensor]:
        """`loss` is a sum over impressions, so an embedding's step does not shrink as batches grow."""
        settings = self.loss_settings
        seeds = tf.random.split(tf.stack([tf.constant(self._seed, tf.int64), self._step]))
        if training:
            batch = _hide_some_contexts(batch, seeds[0])
        states = self.states(batch)
        negatives = self._proposal.sample(settings.negatives, seeds[1]) if self._proposal else None

        pi = self.policy.softmax(states.vectors, states.contexts, negatives)
        # β learns from every impression, and must not shape the state (section 4.2).
        beta = self.behaviour.softmax(tf.stop_gradient(states.vectors), states.contexts, negatives)
        log_pi, log_beta = (head.log_probability(states.of_impression, batch.items) for head in (pi, beta))
        behaviour_losses = -log_beta
        if settings.behaviour == "logged":
            log_beta = tf.where(batch.logged_behaviour > 0, tf.math.log(batch.logged_behaviour), log_beta)

        rewarded = batch.rewards != 0
        # λ_K is about K, which would otherwise act as a K-fold learning rate.
        scale = 1 / settings.k if settings.correction == "top_k" else 1.0
        policy_losses = scale * policy_loss(log_pi, log_beta, batch.returns, settings)
        if settings.kl:
            policy_losses += settings.kl * tf.gather(kl_divergence(beta, pi), states.of_impression)
        policy_losses = tf.boolean_mask(policy_losses, rewarded)

        impressions = tf.cast(tf.size(batch.items), tf.float32)
        penalty = self.decay_per_impression * impressions * self._squared_norms(negatives) / 2

        weights = tf.boolean_mask(correction_weights(log_pi, log_beta, settings), rewarded)
        log_cap = math.log(settings.cap) if settings.cap and settings.correction != "none" else math.inf
        capped = tf.boolean_mask(log_pi - log_beta > log_cap, rewarded)
        return {
            "loss": tf.reduce_sum(policy_losses) + tf.reduce_sum(behaviour_losses) + penalty,
            "policy_loss": _mean(policy_losses),
            "behaviour_loss": _mean(behaviour_losses),
            "weight_mean": _mean(weights),
            "capped_share": _mean(tf.cast(capped, tf.float32)),
            "effective_sample_size": tf.math.divide_no_nan(
                tf.reduce_sum(weights) ** 2, tf.reduce_sum(weights**2)
            ),
            "entropy": _mean(pi.entropy()),
        }

    def _squared_norms(self, negatives: Negatives | None) -> tf.Tensor:
        """Σ ‖u‖² + ‖v‖² over the catalogue, biases aside. An estimate from the negatives stays sparse."""
        inputs, outputs, multiplicity = self.encoder.items.table, self.policy.vectors, 1.0
        if negatives is not None:
            inputs, outputs = tf.gather(inputs, negatives.items), tf.gather(outputs, negatives.items)
            multiplicity = tf.exp(-negatives.log_expected_count)[:, None]
        return tf.reduce_sum(multiplicity * (tf.square(inputs) + tf.square(outputs[:, : inputs.shape[1]])))


def _mean(values: tf.Tensor) -> tf.Tensor:
    return tf.math.divide_no_nan(tf.reduce_sum(values), tf.cast(tf.size(values), tf.float32))


def _hide_some_contexts(batch: Batch, seed: tf.Tensor) -> Batch:
    """Hide, each on its own, a share of the records' past contexts, times and request contexts."""
    draws = tf.random.stateless_uniform([3, tf.size(batch.users)], seed)
    past, times, request = tf.unstack(draws < HIDDEN_CONTEXT_SHARE, 3)
    history = batch.history._replace(
        contexts=tf.where(past[:, None, None], UNKNOWN, batch.history.contexts),
        times=tf.where(times[:, None], tf.zeros([], tf.int64), batch.history.times),
    )
    hidden = tf.gather(request, batch.record)[:, None]
    return batch._replace(history=history, contexts=tf.where(hidden, UNKNOWN, batch.contexts))
