"""Trains a dual-head model: the losses of a batch, and one step on them."""

import math
from typing import NamedTuple

import tensorflow as tf

from ..checkpoint import Checkpoint, dense_weights, embedding_tables
from ..data.batches import Batch, hide_some_contexts
from ..data.corpus import CorpusSummary
from ..data.features import ItemFeatures
from ..dual_head import States
from ..losses import advantages, correction_weights, policy_loss
from ..priors.counted import Priors
from ..priors.lifetimes import Presence
from ..softmax import Negatives, Proposal, Softmax, kl_divergence, log_multiplicity, row_dots
from .optimizer import Optimizer, summed_by_row
from .policy import Policy, published_tables
from .workers import Workers

# The corrected loss is far noisier than the critic's, with which it shares its weights.
POLICY_WEIGHT_BESIDE_CRITIC = 0.075
# The proposal is half popularity, which is much nearer to β than to π.
FEWER_NEGATIVES_FOR_BEHAVIOUR = 4


class Scored(NamedTuple):
    """A batch's impressions in their states."""

    states: States
    tastes: tf.Tensor  # [impressions, width]
    match: tf.Tensor  # [impressions] sᵀv, plus `bonus`
    biases: tf.Tensor  # [impressions, biases]
    bonus: tf.Tensor  # [impressions] as a follower
    followers: tuple[tf.Tensor, tf.Tensor, tf.Tensor]  # the state, the item and the bonus of each


class Learner:
    """It trains the model in place, but for the policy's item vectors, which `policy.publish` writes."""

    def __init__(
        self,
        checkpoint: Checkpoint,
        summary: CorpusSummary,
        priors: Priors,
        features: ItemFeatures | None = None,
        weight_decay: float = 0.0,
        seed: int = 0,
        workers: Workers | None = None,
    ) -> None:
        self.network, self.policy = checkpoint.model, Policy(checkpoint, summary, features, priors)
        self._presence, self._published = Presence.of(priors.lifetimes), published_tables(checkpoint)
        self._followers = checkpoint.follower_table()
        self._settings, self.loss = checkpoint.card.model, checkpoint.card.loss
        self.embed = self.policy.tower.vectors if self._settings.tied else self.network.encoder.items
        self._seed, self._workers, self._items = seed, workers or Workers(), len(checkpoint.vocabulary.items)
        # The penalty counts once an epoch, like a prior, so it matters less as the logs grow.
        self._decay_per_impression = weight_decay / summary.splits["train"].impressions
        self._proposal = Proposal(checkpoint.vocabulary.item_counts)
        self.learning_rows: dict[str, tf.Variable] = {}
        """For a table of which only some rows are trained, 1 for those and 0 for the rest."""
        self.step = tf.Variable(0, trainable=False, dtype=tf.int64)

    @property
    def tables(self) -> dict[str, tf.Variable]:
        """The weights whose gradients are sparse. These names, and those of `dense`, are a stored format."""
        tower = self.policy.tower
        tables = embedding_tables(self.network) | {"tower_items": tower.ids}
        if tower.features:
            tables["tower_features"] = tower.features.table
        if not self.network.attributes.has_values:
            del tables["input_attributes"]
        return {name: table for name, table in tables.items() if name not in self._published}

    @property
    def dense(self) -> dict[str, tf.Variable]:
        names = ("offsets", "intercepts", "slopes", "attention", "ageing") if self.policy.critic else ()
        return dense_weights(self.network) | {f"response_{x}": getattr(self.policy.critic, x) for x in names}

    @property
    def trained(self) -> list[tf.Variable]:
        return [*self.tables.values(), *self.dense.values()]

    def train_step(self, inputs: Batch, optimizer: Optimizer) -> dict[str, tf.Tensor]:
        with tf.GradientTape() as tape:
            metrics = self.losses_and_metrics(hide_some_contexts(inputs, self._seeds()[0]))
        gradients = tape.gradient(metrics["loss"], self.trained, unconnected_gradients="zero")
        for place, name in enumerate(self.tables):
            if name in self.learning_rows:
                each = summed_by_row(gradients[place])
                kept = each.values * tf.gather(self.learning_rows[name], each.indices)[:, None]
                gradients[place] = tf.IndexedSlices(kept, each.indices, each.dense_shape)
        gradients, totals = self._workers.sum((gradients, tf.stack(list(metrics.values()))))
        gains = self.network.encoder.gains
        total = tf.norm(gains, 1)
        optimizer.apply(gradients)
        if self.policy.critic:
            # The gains may only trade shares: their total would grow with all that the vectors overfit.
            gains.assign(gains * tf.math.divide_no_nan(total, tf.norm(gains, 1)))
        self.step.assign_add(1)
        return dict(zip(metrics, tf.unstack(totals / self._workers.count), strict=True))

    def losses_and_metrics(self, batch: Batch) -> dict[str, tf.Tensor]:
        """`loss` is a sum over impressions, so an embedding's step does not shrink as batches grow."""
        settings, head, critic, scored = (
            self.loss,
            self.network.behaviour,
            self.policy.critic,
            self.score(batch),
        )
        states, negatives = scored.states, self._negatives(settings.negatives)
        # An uncorrected policy predicts the logs, and so must learn which items go with a history's date.
        offsets = None if settings.correction == "none" else self._offsets(states, negatives)
        pi, log_pi = self._policy(batch, scored, negatives, offsets)
        # With no critic, π has only the weights to go by. The KL penalty needs the same terms.
        fewer = negatives
        if (critic or settings.correction == "none") and not settings.kl:
            fewer = self._negatives(-(-settings.negatives // FEWER_NEGATIVES_FOR_BEHAVIOUR))
        # β learns from every impression, and must not shape the state (section 4.2).
        blocked = tf.stop_gradient(states.vectors)
        beta = head.softmax(blocked, states.contexts, fewer, self._offsets(states, fewer))
        log_beta = head.log_probability(beta, states.of_impression, batch.items)
        losses = {"behaviour_loss": -log_beta}
        if settings.behaviour != "learned":
            log_beta = tf.where(batch.logged_behaviour > 0, tf.math.log(batch.logged_behaviour), log_beta)

        weights = correction_weights(log_pi, log_beta, settings)
        # λ_K is about K, which would otherwise act as a K-fold learning rate.
        scale = 1.0 if settings.correction in ("standard", "none") else 1 / settings.k
        returns, counted = batch.returns, batch.rewards != 0
        if critic:
            terms = critic.terms(*scored[1:4], batch)
            losses["response_loss"] = critic.losses(batch, terms)
            returns = advantages(critic.returns(batch, terms, settings.critic), weights)
            scale, counted = (
                scale * POLICY_WEIGHT_BESIDE_CRITIC / self.network.policy.sharpness,
                counted | True,
            )
        policy_losses = scale * policy_loss(log_pi, log_beta, returns, settings)
        if settings.kl:
            policy_losses += settings.kl * tf.gather(kl_divergence(beta, pi), states.of_impression)
        losses["policy_loss"] = tf.boolean_mask(policy_losses, counted)

        weights, log_cap = weights[counted], math.log(settings.cap or math.inf)
        is_capped = ((log_pi - log_beta)[counted] > log_cap) & (settings.correction != "none")
        return {
            "loss": tf.add_n([self._weight_decay(batch, negatives), *map(tf.reduce_sum, losses.values())]),
            **{name: _mean(values) for name, values in losses.items()},
            "weight_mean": _mean(weights),
            "capped_share": _mean(tf.cast(is_capped, tf.float32)),
            "effective_sample_size": tf.math.divide_no_nan(
                tf.reduce_sum(weights) ** 2, tf.reduce_sum(weights**2)
            ),
            "entropy": pi.entropy(),
        }

    def score(self, batch: Batch, was_counted: bool = True) -> Scored:
        """`was_counted` says that these users are among those whose followers were counted."""
        states = self.network.states(batch, self._presence, self.embed)
        tastes = tf.gather(self.network.policy.tastes(states.vectors, states.contexts), states.of_impression)
        vectors, biases = self.policy.items(batch.items)
        owners, rows, pairs, _ = led = self._followers.after(states.past)
        # Numbers each pair of a state and an item, the followers' first.
        keys, place = tf.unique(_keys([owners, states.of_impression], [rows, batch.items]))
        of_followers, of_logged = tf.split(place, [tf.size(rows), -1])
        is_gain = tf.cast(batch.rewards > 0, tf.float32)
        own = tf.gather(tf.math.unsorted_segment_sum(is_gain, of_logged, tf.size(keys)), of_followers)
        voter = tf.unique(_keys([tf.gather(states.past.records, owners)], [pairs])).idx
        own = tf.gather(tf.math.unsorted_segment_max(tf.minimum(own, 1), voter, tf.size(voter)), voter)
        bonuses = tf.math.unsorted_segment_sum(
            self._followers.bonuses(led, own if was_counted else None), of_followers, tf.size(keys)
        )
        distinct = keys[: tf.reduce_max(tf.pad(of_followers + 1, [[1, 0]]))]
        owners, rows = (tf.cast(values, tf.int32) for values in (distinct // 2**31, distinct % 2**31))
        bonus, followers = tf.gather(bonuses, of_logged), (owners, rows, bonuses[: tf.size(rows)])
        if self.policy.critic:
            is_liked = tf.gather(states.past.reactions.likes(), states.of_impression) == batch.items[:, None]
            bonus += self.network.repeat * tf.cast(tf.reduce_any(is_liked, axis=1), tf.float32)
        return Scored(states, tastes, row_dots(tastes, vectors) + bonus, biases, bonus, followers)

    def _policy(
        self, batch: Batch, scored: Scored, negatives: Negatives | None, offsets: tf.Tensor | None
    ) -> tuple[Softmax, tf.Tensor]:
        """π in each state, and its log at each logged item."""
        head, states, (owners, rows, bonuses) = self.network.policy, scored.states, scored.followers
        queries = head.queries(states.vectors, states.contexts)
        pi = Softmax(queries, self.policy.vectors(self._rows(negatives)), negatives, offsets)
        # Composing is linear in the vector, so it serves for the match too.
        logits = tf.reduce_sum(self.policy.compose(scored.match[:, None], scored.biases, batch.items), axis=1)
        logits, bonuses = head.scale * logits, head.scale * bonuses
        plain = logits - head.scale * scored.bonus
        log_sum = plain - pi.log_probability(states.of_impression, batch.items, plain)
        # Sampled negatives would miss the followers, so what their bonuses add to the normaliser is exact.
        distinct, place = tf.unique(rows)
        theirs = (
            row_dots(tf.gather(queries, owners), tf.gather(self.policy.vectors(distinct), place)) + bonuses
        )
        top = tf.stop_gradient(tf.math.unsorted_segment_max(theirs, owners, tf.shape(queries)[0]))
        added = tf.exp(theirs - tf.gather(top, owners)) * -tf.math.expm1(-bonuses)
        added = tf.math.unsorted_segment_sum(added, owners, tf.size(top))
        top, added = (tf.gather(values, states.of_impression) for values in (top, added))
        shift = tf.stop_gradient(tf.maximum(top, log_sum))
        return pi, logits - shift - tf.math.log(tf.exp(log_sum - shift) + added * tf.exp(top - shift) + 1e-30)

    def _seeds(self) -> tf.Tensor:
        return tf.random.split(tf.stack([tf.constant(self._seed, tf.int64), self.step]))

    def _negatives(self, count: int) -> Negatives | None:
        """None for an exact softmax."""
        softmax = self.loss.softmax
        is_exact = softmax == "exact" or (softmax == "auto" and self._items <= 2 * count)
        return None if is_exact else self._proposal.sample(count, self._seeds()[1])

    def _offsets(self, states: States, negatives: Negatives | None) -> tf.Tensor | None:
        if not self._presence:
            return None
        multiplicity = log_multiplicity(negatives, self._items)
        return self._presence.offsets(states.periods, self._rows(negatives), multiplicity)

    def _rows(self, negatives: Negatives | None) -> tf.Tensor:
        return tf.range(self._items) if negatives is None else negatives.items

    def _weight_decay(self, batch: Batch, negatives: Negatives | None) -> tf.Tensor:
        rows, multiplicity = self._rows(negatives), tf.exp(log_multiplicity(negatives, self._items))
        total = self.policy.tower.squared_norm(rows, multiplicity)
        if not self._settings.tied:
            total += tf.reduce_sum(multiplicity[:, None] * tf.square(self.embed(rows)))
        return self._decay_per_impression * tf.cast(tf.size(batch.items), tf.float32) * total / 2


def _keys(firsts: list[tf.Tensor], seconds: list[tf.Tensor]) -> tf.Tensor:
    return tf.cast(tf.concat(firsts, 0), tf.int64) * 2**31 + tf.cast(tf.concat(seconds, 0), tf.int64)


def _mean(values: tf.Tensor) -> tf.Tensor:
    return tf.math.divide_no_nan(tf.reduce_sum(values), tf.cast(tf.size(values), tf.float32))
