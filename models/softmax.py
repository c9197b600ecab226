"""Softmax probabilities of logged items: exact, or estimated from sampled negatives (section 4.1)."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf


class Negatives(NamedTuple):
    items: tf.Tensor  # [n] in rising order
    log_expected_count: tf.Tensor  # [n] log(n·q), for the proposal q


class Proposal:
    """An even mixture of the uniform distribution and item popularity.

    Popularity covers the items that hold most of β's mass; the uniform half bounds 1/q for the rare
    ones that π is meant to find.
    """

    def __init__(self, counts: np.ndarray) -> None:
        popularity = (counts + 1.0) / (counts + 1.0).sum()
        self.probabilities = 0.5 * popularity + 0.5 / len(counts)
        # Variables stay out of traced graphs. float32 cannot resolve a million items in a running sum.
        self._cumulative = tf.Variable(np.cumsum(self.probabilities), trainable=False)
        self._log_probabilities = tf.Variable(np.log(self.probabilities).astype("f4"), trainable=False)

    def sample(self, count: int, seed: tf.Tensor) -> Negatives:
        """One draw from each of `count` equal slices of q: unbiased, and steadier than free draws."""
        offsets = tf.random.stateless_uniform([count], seed, dtype=tf.float64)
        points = (tf.range(count, dtype=tf.float64) + offsets) / count
        items = tf.minimum(tf.searchsorted(self._cumulative, points, "right"), len(self.probabilities) - 1)
        return Negatives(items, tf.gather(self._log_probabilities, items) + float(np.log(count)))


class Softmax:
    """The softmax of `queries` [states, d] over `vectors` [catalogue, d].

    The costly part, the normaliser, is worked out once for a state, however many items it was shown.
    """

    def __init__(self, queries: tf.Tensor, vectors: tf.Variable, negatives: Negatives | None) -> None:
        self._queries, self._vectors, self._negatives = queries, vectors, negatives
        # The log of how many items each term of the normaliser stands for, and then of the term.
        if negatives is None:
            self.log_multiplicity = tf.zeros([])
            self._log_terms = tf.matmul(queries, vectors, transpose_b=True)
        else:
            self.log_multiplicity = -negatives.log_expected_count
            logits = tf.matmul(queries, tf.gather(vectors, negatives.items), transpose_b=True)
            self._log_terms = logits + self.log_multiplicity
        self._log_sum = tf.reduce_logsumexp(self._log_terms, axis=1)

    def log_probability(self, states: tf.Tensor, items: tf.Tensor) -> tf.Tensor:
        """Of each item in its state. Both are [impressions].

        With negatives, the normaliser is exp(s⁺) + (1/n) Σ exp(sⱼ)/qⱼ over the draws other than the
        item itself. That item is certain to be there, so its term is not corrected: correcting it, as
        `tf.nn.sampled_softmax_loss` does, can be wrong a thousandfold for a rare item.
        """
        logit = tf.reduce_sum(tf.gather(self._queries, states) * tf.gather(self._vectors, items), axis=1)
        log_sum = tf.gather(self._log_sum, states)
        if self._negatives is None:
            return logit - log_sum
        largest = tf.stop_gradient(tf.maximum(logit, log_sum))
        own = tf.exp(logit - largest)
        others = tf.exp(log_sum - largest) - self._accidental_hits(self._negatives, items) * own
        return logit - largest - tf.math.log(own + tf.maximum(others, 0.0))

    @staticmethod
    def _accidental_hits(negatives: Negatives, items: tf.Tensor) -> tf.Tensor:
        """Σ 1/(n·q) over the draws of each item."""
        first, past = (tf.searchsorted(negatives.items, items, side) for side in ("left", "right"))
        multiplicity = tf.pad(tf.exp(-negatives.log_expected_count), [[0, 1]])
        return tf.cast(past - first, tf.float32) * tf.gather(multiplicity, first)

    def log_mass(self, states: slice = slice(None)) -> tf.Tensor:
        """[states, terms] The log of each term's share of the probability."""
        return self._log_terms[states] - self._log_sum[states, None]

    def entropy(self, states: slice = slice(None)) -> tf.Tensor:
        """H = −Σ p log p over the catalogue, for each state."""
        log_mass = self.log_mass(states)
        return -tf.reduce_sum(tf.exp(log_mass) * (log_mass - self.log_multiplicity), axis=1)


def kl_divergence(reference: Softmax, other: Softmax) -> tf.Tensor:
    """KL(reference ‖ other) for each state, with no gradient to `reference`. Both share their negatives."""
    log_mass = tf.stop_gradient(reference.log_mass())
    return tf.reduce_sum(tf.exp(log_mass) * (log_mass - other.log_mass()), axis=1)
