"""The logging policy's probability of each held-out impression, and how far β can be trusted for it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import tensorflow as tf

from ...models.checkpoint import Checkpoint
from ...models.data.batches import Batch, batch_spec, encode_history
from ...models.data.vocabulary import UNKNOWN
from ...models.dual_head import States
from ...models.priors.lifetimes import Presence
from ...models.softmax import Proposal, Softmax, log_multiplicity
from ...models.tracing import side_by_side, traced
from ..holdout import Holdout, select_contexts
from ..results import Calibration

# Far more than training uses, since noise in β becomes noise in every weight.
NEGATIVES = 8192
CALIBRATED_IMPRESSIONS = 2048
# Calibration groups probabilities by half decades, from 10⁻⁹ up.
LOG_EDGES = (np.arange(-18, 0) * np.log(10) / 2).tolist()


@dataclass(frozen=True)
class Behaviour:
    """β in the state of each held-out impression."""

    vectors: tf.Variable
    rows: np.ndarray  # of the logged items
    queries: np.ndarray
    periods: np.ndarray
    log_normalisers: np.ndarray

    def log_at(self, impressions: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Of a row of the vocabulary at each of these impressions."""
        logits = np.einsum("nd,nd->n", self.queries[impressions], tf.gather(self.vectors, rows.clip(min=0)))
        return (logits - self.log_normalisers[impressions]).astype(np.float64).clip(max=0)

    @cached_property
    def of_logged(self) -> np.ndarray:
        """0 for an item that the model does not know."""
        return np.exp(self.log_at(np.arange(len(self.rows)), self.rows)) * (self.rows != UNKNOWN)


class LearnedBehaviour:
    def __init__(self, checkpoint: Checkpoint, holdout: Holdout) -> None:
        self._checkpoint, self._holdout = checkpoint, holdout
        counts = checkpoint.vocabulary.item_counts
        self._negatives = Proposal(counts).sample(NEGATIVES, (0, 0)) if len(counts) > 2 * NEGATIVES else None
        self._rows = [checkpoint.lookup.items(chunk.batch.items).numpy() for chunk in holdout.chunks]
        self._presence = Presence.of(checkpoint.lifetimes)
        self._states = traced(self._compute_states, [batch_spec(holdout.chunks[0].batch)])

    def read(self) -> Behaviour:
        """The model's β as it is now."""
        head = self._checkpoint.model.behaviour

        def of_chunk(number: int) -> tuple[tf.Tensor, ...]:
            states, rows = self._states(self._holdout.chunks[number].batch), np.maximum(self._rows[number], 0)
            beta, state = (
                self._softmax(head.queries(states.vectors, states.contexts), states.periods),
                states.of_impression,
            )
            queries = tf.gather(beta.queries, state)
            logits = tf.reduce_sum(queries * tf.gather(head.vectors, rows), axis=1)
            return (
                queries,
                tf.gather(states.periods, state),
                logits - beta.log_probability(state, rows, logits),
            )

        parts = side_by_side(of_chunk, range(len(self._rows)))
        columns = map(np.concatenate, zip(*parts, strict=True))
        return Behaviour(head.vectors, np.concatenate(self._rows), *columns)

    def calibration(self, behaviour: Behaviour) -> Calibration | None:
        """Of all the items that β gives about p, is that the share of the impressions that they got?"""
        probabilities, step = behaviour.of_logged, len(behaviour.rows) // CALIBRATED_IMPRESSIONS + 1
        known = probabilities > 0
        if not known.any():
            return None
        beta = self._softmax(behaviour.queries[::step], behaviour.periods[::step])
        bins = tf.raw_ops.Bucketize(input=beta.log_mass - beta.log_multiplicity, boundaries=LOG_EDGES)
        predicted = np.bincount(np.ravel(bins), np.ravel(tf.exp(beta.log_mass)), len(LOG_EDGES) + 1)
        predicted = predicted / predicted.sum()
        log_beta = np.log(probabilities[known])
        observed = np.bincount(np.digitize(log_beta, LOG_EDGES), minlength=len(predicted)) / known.sum()

        counts = self._checkpoint.vocabulary.item_counts + 1.0
        logged = self._holdout.logged_behaviour
        ratios = probabilities[logged > 0] / logged[logged > 0]
        return Calibration(
            error=np.abs(predicted - observed).sum() / 2,
            log_loss=-log_beta.mean(),
            popularity_log_loss=-np.log(counts[behaviour.rows[known]] / counts.sum()).mean(),
            within_factor_two=((ratios >= 0.5) & (ratios <= 2)).mean() if len(ratios) else None,
            predicted=predicted.tolist(),
            observed=observed.tolist(),
        )

    def _softmax(self, queries: tf.Tensor, periods: tf.Tensor) -> Softmax:
        vectors, negatives, offsets = self._checkpoint.model.behaviour.vectors, self._negatives, None
        rows = tf.range(vectors.shape[0]) if negatives is None else negatives.items
        if self._presence:
            offsets = self._presence.offsets(periods, rows, log_multiplicity(negatives, vectors.shape[0]))
        return Softmax(queries, tf.gather(vectors, rows), negatives, offsets)

    def _compute_states(self, batch: Batch) -> States:
        model, lookup = self._checkpoint.model, self._checkpoint.lookup
        names = self._holdout.contexts, list(self._checkpoint.vocabulary.contexts)
        history = batch.history._replace(contexts=select_contexts(batch.history.contexts, *names))
        contexts = lookup.contexts(select_contexts(batch.contexts, *names))
        batch = batch._replace(contexts=contexts, attributes=lookup.attributes(batch.attributes))
        return model.states(batch._replace(history=encode_history(history, lookup)), self._presence)


def best_known_behaviour(holdout: Holdout, learned: np.ndarray) -> np.ndarray:
    """The logged propensity where there is one, and β elsewhere."""
    return np.where(holdout.logged_behaviour > 0, holdout.logged_behaviour, learned)
