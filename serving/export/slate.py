"""Boltzmann exploration (section 5): the top K′ candidates, and K − K′ sampled from the rest.

Candidates are [batch, M], best first, with −inf as the score of an empty place.
"""

import tensorflow as tf

# A share this near 1 is a certainty that rounding has missed.
CERTAIN = 1 - 1e-9


def inclusion_probabilities(scores: tf.Tensor, k: tf.Tensor, k_greedy: tf.Tensor) -> tf.Tensor:
    """Each candidate's exact probability of being in the slate, as float64.

    Past the top K′ it is proportional to the softmax, capped at 1, and sums to K − K′.
    The paper's 1 − (1 − π)^K holds only for draws with replacement, which do not fill a slate.
    """
    present = scores > -float("inf")
    scores = tf.cast(tf.where(present, scores, tf.float32.min), tf.float64)
    position = tf.range(tf.shape(scores)[1])
    k = tf.minimum(k, tf.reduce_sum(tf.cast(present, tf.int32), axis=1))[:, None]
    log_rest = tf.math.cumulative_logsumexp(scores, axis=1, reverse=True)

    # If all before it are certain, a candidate shares the remaining slots with all after it.
    share = tf.cast(k - position, tf.float64) * tf.exp(scores - log_rest)
    uncertain = (position >= k_greedy[:, None]) & (share < CERTAIN)
    certain = tf.minimum(k, tf.reduce_min(tf.where(uncertain, position, tf.int32.max), 1, keepdims=True))
    log_normaliser = tf.gather(log_rest, tf.minimum(certain, tf.size(position) - 1), batch_dims=1)
    sampled = tf.cast(k - certain, tf.float64) * tf.exp(tf.minimum(scores - log_normaliser, 0.0))
    return tf.where(position < certain, tf.ones([], tf.float64), sampled * tf.cast(present, tf.float64))


def draw_slates(inclusion: tf.Tensor, uniform: tf.Tensor, width: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Systematic sampling: the positions [batch, width] of each slate, best first, and which are filled.

    The probabilities are laid end to end and cut at u, u + 1, u + 2, … None is longer than 1, so no
    candidate is cut twice, and each is cut with its own probability.
    """
    ends = tf.cumsum(inclusion, axis=1)
    slots = tf.range(tf.cast(width, tf.float64))
    # Rounding moves the ends by far less than this margin, so the last cut cannot fall past them.
    cuts = slots + tf.clip_by_value(uniform, 1e-9, CERTAIN)[:, None]
    positions = tf.minimum(tf.searchsorted(ends, cuts, "right"), tf.shape(inclusion)[1] - 1)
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
    negated, order = tf.math.top_k(-tf.unique(seeds).idx, tf.size(seeds))
    repeats = tf.range(tf.size(seeds)) - tf.searchsorted(-negated, -negated)
    return own_draws(seeds, tf.gather(repeats, tf.math.invert_permutation(order)))
