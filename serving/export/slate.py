"""Boltzmann exploration (section 5): the top K′ candidates, and K − K′ sampled from the rest.

Candidates are [batch, M], with −inf as the score of an empty place.
"""

import numpy as np
import tensorflow as tf

from ...models.segments import search, search_rows, sorted_rows

# A share this near 1 is a certainty that rounding has missed.
CERTAIN = 1 - 1e-9
LOG_CERTAIN_WEIGHT = 30.0


def inclusion_probabilities(scores: tf.Tensor, k: tf.Tensor, k_greedy: tf.Tensor) -> tf.Tensor:
    """Each candidate's exact probability of being in the slate, as float64. Only the first K′ need an order.

    Past those it is proportional to the softmax, capped at 1, and sums to K − K′.
    The paper's 1 − (1 − π)^K holds only for draws with replacement, which do not fill a slate.
    """
    count, k = tf.shape(scores)[1], tf.expand_dims(k, 1)
    k_greedy = tf.minimum(tf.expand_dims(k_greedy, 1), k)
    is_later = tf.cast(tf.range(count) >= k_greedy, tf.float32)
    # Arithmetic, because a `tf.where` that broadcasts takes ten times as long.
    rest, greedy = scores + tf.math.log(is_later), (1 - is_later) * tf.cast(scores > -np.inf, tf.float32)

    # Only as many as there are slots can reach the cap.
    best, order = tf.math.top_k(rest, tf.clip_by_value(tf.reduce_max(k - k_greedy), 1, count))
    is_top = (tf.range(tf.shape(best)[1]) < k - k_greedy) & (best > -np.inf)
    floor, tops = tf.reduce_min(tf.where(is_top, best, np.inf), 1, keepdims=True), tf.cast(is_top, tf.float64)
    # A weight of more than all that lie below the floor is a certainty, however much more it is.
    weights = tf.cast(tf.exp(tf.minimum(rest - floor, LOG_CERTAIN_WEIGHT)), tf.float64)
    heads = tf.gather(weights, order, batch_dims=1) * tops
    below = tf.reduce_sum(tf.minimum(weights, 1), 1, keepdims=True) - tf.reduce_sum(
        tf.minimum(heads, 1), 1, True
    )

    # If all before it are certain, a candidate shares the slots that are left with all after it.
    left, shared = (tf.cumsum(values, axis=1, reverse=True) for values in (tops, heads))
    scale = tf.reduce_max(tf.math.divide_no_nan(left, shared + below), 1, keepdims=True)
    return tf.minimum(weights * scale, 1) + tf.cast(greedy, tf.float64)


def draw_slates(inclusion: tf.Tensor, uniform: tf.Tensor, width: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Systematic sampling: the positions [batch, width] of each slate, best first, and which are filled.

    The probabilities are laid end to end and cut at u, u + 1, u + 2, … None is longer than 1, so no
    candidate is cut twice, and each is cut with its own probability.
    """
    ends = tf.cumsum(inclusion, axis=1)
    slots = tf.range(tf.cast(width, tf.float64))
    # Rounding moves the ends by far less than this margin, so the last cut cannot fall past them.
    cuts = slots + tf.clip_by_value(uniform, 1e-9, CERTAIN)[:, None]
    positions = tf.minimum(search_rows(ends, cuts, "right"), tf.shape(inclusion)[1] - 1)
    return positions, slots < tf.round(ends[:, -1:])


def fresh_draws(count: tf.Tensor) -> tf.Tensor:
    """Numbers in [0, 1)."""
    # The raw op takes entropy from the system. tf.random.uniform would save the training seed in the
    # graph, and every replica would then start with the same draws.
    return tf.raw_ops.RandomUniform(shape=[count], dtype=tf.float64, seed=0, seed2=0)


def own_draws(seeds: tf.Tensor, repeats: tf.Tensor | None = None) -> tf.Tensor:
    """One for each row: fresh where its seed is negative, and otherwise fixed by the seed and any repeat."""
    text = tf.strings.join([tf.as_string(seeds), "0" if repeats is None else tf.as_string(repeats)], "/")
    seeded = tf.cast(tf.strings.to_hash_bucket_strong(text, 2**53, key=[1, 2]), tf.float64) / 2.0**53
    return tf.where(seeds < 0, fresh_draws(tf.size(seeds)), seeded)


def uniform_draws(seeds: tf.Tensor) -> tf.Tensor:
    """As `own_draws`, but rows that share a seed still draw independently."""
    groups, order = sorted_rows(tf.unique(seeds).idx)
    repeats = tf.range(tf.size(seeds)) - search(groups, groups)
    return own_draws(seeds, tf.gather(repeats, tf.math.invert_permutation(order)))
