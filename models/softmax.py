"""Softmax probabilities of logged items: exact, or estimated from sampled negatives (section 4.1)."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .segments import search

SMALLEST_SAFE_SHARE = 1e-30
PROBED_TERMS = 8
ENTROPY_STATES = 64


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
        items = tf.minimum(search(self._cumulative, points, "right"), len(self.probabilities) - 1)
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
        self._log_sum, self._shares = _log_normaliser(queries, terms, self._offsets)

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
        first, past = (search(negatives.items, items, side) for side in ("left", "right"))
        multiplicity = tf.pad(tf.exp(-negatives.log_expected_count), [[0, 1]])
        return tf.cast(past - first, tf.float32) * tf.gather(multiplicity, first)

    @cached_property
    def log_mass(self) -> tf.Tensor:
        """[states, terms] The log of each term's share of the probability."""
        logits = tf.matmul(self.queries, self._terms, transpose_b=True)
        return logits + self._offsets - self._log_sum[:, None]

    def entropy(self) -> tf.Tensor:
        """The mean of H = −Σ p log p = log Z − Σ p · logit. It is only reported, so a few states will do."""
        states = tf.size(self._log_sum)
        some = tf.range(0, states, states // ENTROPY_STATES + 1)
        log_sum, queries, shares = (tf.gather(x, some) for x in (self._log_sum, self.queries, self._shares))
        return tf.stop_gradient(
            tf.reduce_mean(log_sum - tf.reduce_sum(queries * (shares @ self._terms), axis=1))
        )


@tf.custom_gradient
def _log_normaliser(
    queries: tf.Tensor, vectors: tf.Tensor, offsets: tf.Tensor
) -> tuple[tuple[tf.Tensor, tf.Tensor], Callable[..., tuple[tf.Tensor | None, ...]]]:
    """log Σ exp(q·v + offset) for each query, and the share of each term.

    [states, terms] is by far the largest array of a step. Autodiff would pass over it a dozen times.
    """
    queries, vectors = tf.stop_gradient(queries), tf.stop_gradient(vectors)

    def logits(columns: slice) -> tf.Tensor:
        products = tf.matmul(queries, vectors[columns], transpose_b=True)
        return (
            tf.nn.bias_add(products, offsets[columns])
            if offsets.shape.rank == 1
            else products + offsets[:, columns]
        )

    shares = tf.nn.softmax(logits(slice(None)))
    # Any term and its share give the sum, unless the share underflows. So try the best of a few.
    probed = slice(None, None, tf.shape(vectors)[0] // PROBED_TERMS + 1)
    best_share = tf.reduce_max(shares[:, probed], axis=1)
    log_sum = tf.cond(
        tf.reduce_min(best_share) > SMALLEST_SAFE_SHARE,
        lambda: tf.reduce_max(logits(probed), axis=1) - tf.math.log(best_share),
        lambda: tf.reduce_logsumexp(logits(slice(None)), axis=1),
    )

    def gradient(upstream: tf.Tensor, _: tf.Tensor) -> tuple[tf.Tensor | None, ...]:
        upstream = tf.reshape(upstream, [-1, 1])
        # Transposing the small factor and the result is nearly twice as fast as transposing `shares`.
        of_vectors = tf.transpose(tf.transpose(upstream * queries) @ shares)
        # A graph drops the second product where the queries are under a stop-gradient.
        return upstream * (shares @ vectors), of_vectors, None

    return (log_sum, shares), gradient


@tf.custom_gradient
def row_dots(
    left: tf.Tensor, right: tf.Tensor
) -> tuple[tf.Tensor, Callable[[tf.Tensor], tuple[tf.Tensor, ...]]]:
    """[n, d] and [n, d] to [n]. Autodiff would first spread the gradient out to [n, d]."""

    def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, ...]:
        upstream = tf.reshape(upstream, [-1, 1])
        return upstream * right, upstream * left

    return tf.reduce_sum(left * right, axis=1), gradient


def kl_divergence(reference: Softmax, other: Softmax) -> tf.Tensor:
    """KL(reference ‖ other) for each state, with no gradient to `reference`. Both share their negatives."""
    log_mass = tf.stop_gradient(reference.log_mass)
    return tf.reduce_sum(tf.exp(log_mass) * (log_mass - other.log_mass), axis=1)
