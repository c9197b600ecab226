"""Softmax probabilities of logged items: exact, or estimated from sampled negatives (section 4.1)."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import tensorflow as tf

SMALLEST_SAFE_SHARE = 1e-20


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


def log_multiplicity(negatives: Negatives | None, items: int | tf.Tensor) -> tf.Tensor:
    """The log of how many items each term of a normaliser stands for."""
    return tf.zeros([items]) if negatives is None else -negatives.log_expected_count


class Softmax:
    """The softmax of `queries` [states, d] over the catalogue. `terms` are the negatives' vectors, or all.

    The costly part, the normaliser, is worked out once for a state, however many items it was shown.
    """

    def __init__(
        self,
        queries: tf.Tensor,
        terms: tf.Tensor,
        negatives: Negatives | None,
        offsets: tf.Tensor | None = None,
    ) -> None:
        """`offsets` [states, terms] replace `log_multiplicity`, to leave some items out of some states."""
        self.queries, self._terms, self._negatives = queries, terms, negatives
        self.log_multiplicity = log_multiplicity(negatives, tf.shape(terms)[0])
        self._offsets = self.log_multiplicity if offsets is None else offsets
        self._log_sum, self._mean_vector = _log_normaliser(queries, terms, self._offsets)

    def log_probability(self, states: tf.Tensor, items: tf.Tensor, logit: tf.Tensor) -> tf.Tensor:
        """Of each item in its state, given its logit there. All are [impressions].

        With negatives, the normaliser is exp(s⁺) + (1/n) Σ exp(sⱼ)/qⱼ over the draws other than the
        item itself. That item is certain to be there, so its term is not corrected: correcting it, as
        `tf.nn.sampled_softmax_loss` does, can be wrong a thousandfold for a rare item.
        """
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

    @cached_property
    def log_mass(self) -> tf.Tensor:
        """[states, terms] The log of each term's share of the probability."""
        logits = tf.matmul(self.queries, self._terms, transpose_b=True)
        return logits + self._offsets - self._log_sum[:, None]

    def entropy(self) -> tf.Tensor:
        """H = −Σ p log p = log Z − Σ p · logit over the catalogue, for each state. It has no gradient."""
        return tf.stop_gradient(self._log_sum - tf.reduce_sum(self.queries * self._mean_vector, axis=1))


@tf.custom_gradient
def _log_normaliser(
    queries: tf.Tensor, vectors: tf.Tensor, offsets: tf.Tensor
) -> tuple[tuple[tf.Tensor, tf.Tensor], Callable[..., tuple[tf.Tensor | None, ...]]]:
    """log Σ exp(q·v + offset) for each query, and the mean of v under that softmax, which is its gradient.

    [states, terms] is by far the largest array of a step. Autodiff would pass over it a dozen times.
    """
    queries, vectors = tf.stop_gradient(queries), tf.stop_gradient(vectors)
    logits = tf.matmul(queries, vectors, transpose_b=True)
    terms = tf.nn.bias_add(logits, offsets) if offsets.shape.rank == 1 else logits + offsets
    shares = tf.nn.softmax(terms)
    # Any term and its share give the sum. The first needs no search, and the largest cannot underflow.
    log_sum = tf.cond(
        tf.reduce_min(shares[:, 0]) > SMALLEST_SAFE_SHARE,
        lambda: terms[:, 0] - tf.math.log(shares[:, 0]),
        lambda: tf.reduce_max(terms, axis=1) - tf.math.log(tf.reduce_max(shares, axis=1)),
    )
    mean_vector = shares @ vectors

    def gradient(upstream: tf.Tensor, _: tf.Tensor) -> tuple[tf.Tensor | None, ...]:
        upstream = tf.convert_to_tensor(upstream)[:, None]
        # Transposing the small factor and the result is nearly twice as fast as transposing `shares`.
        of_vectors = tf.transpose(tf.matmul(upstream * queries, shares, transpose_a=True))
        return upstream * mean_vector, of_vectors, None

    return (log_sum, mean_vector), gradient


def kl_divergence(reference: Softmax, other: Softmax) -> tf.Tensor:
    """KL(reference ‖ other) for each state, with no gradient to `reference`. Both share their negatives."""
    log_mass = tf.stop_gradient(reference.log_mass)
    return tf.reduce_sum(tf.exp(log_mass) * (log_mass - other.log_mass), axis=1)
