import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from topk_reinforce.serving.export.slate import draw_slates, inclusion_probabilities, uniform_draws


def inclusion(scores, k, k_greedy=0):
    scores = tf.constant([scores], tf.float32)
    return inclusion_probabilities(scores, tf.constant([k]), tf.constant([k_greedy])).numpy()[0]


def test_past_the_greedy_items_probabilities_follow_the_softmax():
    rest = [1.0, 0.9, 0.5, 0.4, 0.0]
    np.testing.assert_allclose(inclusion([1.1, *rest], k=3, k_greedy=1), [1, *(2 * softmax(rest))], rtol=1e-6)


def test_a_probability_over_one_is_capped_and_the_rest_share_what_is_left():
    np.testing.assert_allclose(inclusion(np.log([100, 50, 3, 1]), k=3), [1, 1, 0.75, 0.25], rtol=1e-6)


@given(
    st.lists(st.sampled_from([-1e4, -50, -1, 0, 0, 0.5, 3, 800]), max_size=12),
    st.integers(1, 3),
    st.integers(0, 14),
    st.integers(0, 14),
)
def test_every_slate_is_full_and_distinct_and_matches_its_probabilities(scores, empty, k, k_greedy):
    chances = inclusion([*sorted(scores, reverse=True), *[-np.inf] * empty], k, k_greedy)
    size = min(k, len(scores))
    assert chances.sum() == pytest.approx(size)
    assert (chances[: min(k_greedy, size)] == 1).all()
    assert (chances <= 1).all()
    assert not chances[len(scores) :].any()
    # An even grid of draws, with both ends, gives each item its probability to within the grid's step.
    draws = np.linspace(0, 1, 1001)
    positions, filled = (part.numpy() for part in draw_slates(np.tile(chances, (1001, 1)), draws, k))
    assert (filled.sum(axis=1) == size).all()
    assert (np.diff(positions[:, :size]) > 0).all()
    np.testing.assert_allclose(
        np.bincount(positions[filled], minlength=len(chances)) / 1001, chances, atol=3e-3
    )


def test_seeded_rows_repeat_and_are_independent_of_each_other():
    def draws(*seeds):
        return uniform_draws(tf.constant(seeds, tf.int64)).numpy()

    assert draws(7)[0] == draws(3, -1, 7)[2]
    assert draws(-1)[0] != draws(-1)[0]
    shared = draws(*[7] * 5000)
    assert np.abs(np.sort(shared) - np.linspace(0, 1, 5000)).max() < 0.03
    assert abs(np.corrcoef(shared[1:], shared[:-1])[0, 1]) < 0.05
