"""Trains a dual-head model: the losses of a batch, and one step on them."""

import math

import tensorflow as tf

from ..checkpoint import Checkpoint, dense_weights, embedding_tables
from ..data.batches import Batch, hide_some_contexts
from ..data.corpus import CorpusSummary
from ..data.features import ItemFeatures
from ..dual_head import States
from ..layers.response import Pairs, novices, user_rates
from ..losses import advantages, correction_weights, policy_loss
from ..priors.counted import Priors
from ..priors.lifetimes import Presence
from ..settings import LossSettings
from ..softmax import Negatives, Proposal, Softmax, kl_divergence, log_multiplicity, row_dots
from .optimizer import Optimizer
from .policy_parts import PolicyParts, Stage, published_tables
from .workers import Workers

# The corrected loss is far noisier than the response head's, with which it shares its weights.
POLICY_WEIGHT_BESIDE_RESPONSE = 0.075
MIN_ATTENTION = 0.1
MAX_HELD_OUT_WEIGHT = 4.0
# The proposal is half popularity, which is much nearer to β than to π.
FEWER_NEGATIVES_FOR_BEHAVIOUR = 4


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
        priors: Priors | None = None,
    ) -> None:
        priors = priors or Priors()
        self.network, self.parts = checkpoint.model, PolicyParts(checkpoint, summary, features, priors)
        self._presence, self._published = Presence.of(priors.lifetimes), published_tables(checkpoint)
        self._settings, self._loss = checkpoint.card.model, checkpoint.card.loss
        self._seed, self._workers, self._items = seed, workers or Workers(), len(checkpoint.vocabulary.items)
        # The penalty counts once an epoch, like a prior, so it matters less as the logs grow.
        self._decay_per_impression = weight_decay / summary.splits["train"].impressions
        self._proposal = Proposal(checkpoint.vocabulary.item_counts)
        self.step = tf.Variable(0, trainable=False, dtype=tf.int64)

    @property
    def tables(self) -> dict[str, tf.Variable]:
        """The weights whose gradients are sparse. These names, and those of `dense`, are a stored format."""
        tower = self.parts.tower
        tables = embedding_tables(self.network) | {"tower_items": tower.ids}
        if tower.features:
            tables["tower_features"] = tower.features.table
        return {name: table for name, table in tables.items() if name not in self._published}

    @property
    def dense(self) -> dict[str, tf.Variable]:
        return dense_weights(self.network) | self.parts.dense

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
        if self.network.encoder.mix is not None:
            # The training loss always prefers the cell, which can overfit. Held-out users judge it instead.
            place = len(self.tables) + list(self.dense).index("input_mix")
            gradients[place] *= float(not self.parts.response)
        optimizer.apply(gradients)
        self.step.assign_add(1)
        return dict(zip(metrics, tf.unstack(totals / self._workers.count), strict=True))

    def losses_and_metrics(self, batch: Batch, stage: Stage = "training") -> dict[str, tf.Tensor]:
        """`loss` is a sum over impressions, so an embedding's step does not shrink as batches grow."""
        settings, network, response = self._loss, self.network, self.parts.response
        if stage == "warm_up":
            settings = settings.model_copy(update={"correction": "none", "kl": 0.0})
        states = self._states(batch)
        negatives, pairs = self._negatives(settings.negatives), self._pairs(batch, states)
        offsets = self._offsets(states, negatives)
        # An uncorrected policy predicts the logs, and so must learn which items go with a history's date.
        of_policy = None if self._loss.correction == "none" else offsets
        pi, log_pi = self._policy(batch, states, negatives, of_policy, stage, pairs)
        # With no response head, π has only the weights to go by. The KL penalty needs the same terms.
        fewer = negatives
        if response and not settings.kl:
            fewer = self._negatives(-(-settings.negatives // FEWER_NEGATIVES_FOR_BEHAVIOUR))
            offsets = self._offsets(states, fewer)
        # β learns from every impression, and must not shape the state (section 4.2).
        beta = network.behaviour.softmax(tf.stop_gradient(states.vectors), states.contexts, fewer, offsets)
        log_beta = network.behaviour.log_probability(beta, states.of_impression, batch.items)
        losses = {"behaviour_loss": -log_beta}
        if settings.behaviour != "learned":
            log_beta = tf.where(batch.logged_behaviour > 0, tf.math.log(batch.logged_behaviour), log_beta)

        weights = correction_weights(log_pi, log_beta, settings)
        # λ_K is about K, which would otherwise act as a K-fold learning rate.
        scale = 1 / settings.k if settings.correction == "top_k" else 1.0
        policy_losses = scale * policy_loss(log_pi, log_beta, batch.returns, settings)
        counted, unreported = batch.rewards != 0, self._weight_decay(batch, negatives)
        if response:
            share = self.parts.share
            response_losses, predicted, chances = response.loss_and_mean(pairs, batch.returns)
            losses["response_loss"] = share * response_losses
            if stage != "warm_up":
                unreported += tf.reduce_sum(
                    response.policy_chance_loss(chances, weights * tf.nn.relu(predicted))
                )
                # What the impression would have earned with full attention.
                returns = batch.returns / tf.maximum(tf.exp(pairs.log_attention), MIN_ATTENTION)
                scale *= POLICY_WEIGHT_BESIDE_RESPONSE / self.parts.sharpness
                gains = tf.stop_gradient(scale * advantages(returns, predicted, log_pi, log_beta, settings))
                policy_losses, counted = (
                    (1 - share) * policy_losses - share * gains * log_pi,
                    tf.ones_like(counted),
                )
        if settings.kl:
            policy_losses += settings.kl * tf.gather(kl_divergence(beta, pi), states.of_impression)
        losses["policy_loss"] = tf.boolean_mask(policy_losses, counted)

        return {
            "loss": tf.add_n([unreported, *map(tf.reduce_sum, losses.values())]),
            **{name: _mean(values) for name, values in losses.items()},
            **_weight_metrics(weights[counted], (log_pi - log_beta)[counted], settings),
            "entropy": pi.entropy(),
        }

    def response_losses(self, batch: Batch) -> tf.Tensor:
        """[records] Weighted towards the items that were shown less, since the policy may serve any item."""
        assert self.parts.response
        losses, _, _ = self.parts.response.loss_and_mean(
            self._pairs(batch, self._states(batch)), batch.returns
        )
        # The root and the cap trade some of the correction for steadiness.
        weights = tf.minimum(tf.exp(-self.parts.log_exposure(batch.items) / 2), MAX_HELD_OUT_WEIGHT)
        return tf.math.segment_sum(weights * losses, batch.record)

    def _states(self, batch: Batch) -> States:
        return self.network.states(
            batch, self._presence, self.parts.tower.vectors if self._settings.tied else None
        )

    def _seeds(self) -> tf.Tensor:
        return tf.random.split(tf.stack([tf.constant(self._seed, tf.int64), self.step]))

    def _negatives(self, count: int) -> Negatives | None:
        """None for an exact softmax."""
        softmax = self._loss.softmax
        is_exact = softmax == "exact" or (softmax == "auto" and self._items <= 2 * count)
        return None if is_exact else self._proposal.sample(count, self._seeds()[1])

    def _offsets(self, states: States, negatives: Negatives | None) -> tf.Tensor | None:
        if not self._presence:
            return None
        multiplicity = log_multiplicity(negatives, self._items)
        return self._presence.offsets(states.periods, self._rows(negatives), multiplicity)

    def _pairs(self, batch: Batch, states: States) -> Pairs:
        tastes = self.network.policy.tastes(states.vectors, states.contexts)
        vectors, biases = self.parts.items(batch.items)
        match = row_dots(tf.gather(tastes, states.of_impression), vectors)
        position, ageing = self.parts.position, self.parts.ageing
        attention = position(batch.positions) if position else tf.zeros_like(match)
        freshness = ageing(batch.items, batch.times) if ageing else tf.zeros_like(match)
        response = self.parts.response
        rates = user_rates(batch.record, batch.returns > 0, response.gain_rate) if response else None
        novice = novices(batch.history_length)
        return Pairs(
            tastes, states.of_impression, vectors, match, biases, attention, freshness, rates, novice
        )

    def _policy(
        self,
        batch: Batch,
        states: States,
        negatives: Negatives | None,
        offsets: tf.Tensor | None,
        stage: Stage,
        pairs: Pairs,
    ) -> tuple[Softmax, tf.Tensor]:
        """π in each state, and its log at each logged item."""
        rows, head = self._rows(negatives), self.network.policy
        queries, match = head.queries(states.vectors, states.contexts), pairs.match
        if self.parts.response and stage != "warm_up":
            # Weighted gradients are too noisy for the cell, which all users share. They move item vectors.
            share = self.parts.share
            queries = (
                (1 - share) * queries + share * tf.stop_gradient(queries)
                if share < 1
                else tf.stop_gradient(queries)
            )
            match = row_dots(
                tf.gather(queries[:, :-1] * head.temperature, states.of_impression), pairs.vectors
            )
        pi = Softmax(queries, self.parts.compose(*self.parts.items(rows), rows, stage), negatives, offsets)
        # Composing is linear in the vector, so it serves for the match too.
        summands = self.parts.compose(match[:, None], pairs.biases, batch.items, stage)
        logits = tf.reduce_sum(summands, axis=1) / head.temperature
        return pi, pi.log_probability(states.of_impression, batch.items, logits)

    def _rows(self, negatives: Negatives | None) -> tf.Tensor:
        return tf.range(self._items) if negatives is None else negatives.items

    def _weight_decay(self, batch: Batch, negatives: Negatives | None) -> tf.Tensor:
        impressions = tf.cast(tf.size(batch.items), tf.float32)
        return self._decay_per_impression * impressions * self._squared_norm(negatives) / 2

    def _squared_norm(self, negatives: Negatives | None) -> tf.Tensor:
        multiplicity = tf.exp(log_multiplicity(negatives, self._items))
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
