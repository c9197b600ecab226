"""Point 5 of the maths: sampled softmax gives probabilities."""

import numpy as np
import pytest
import tensorflow as tf
from scipy.special import log_softmax

from topk_reinforce.models.softmax import Negatives, Proposal, Softmax, kl_divergence

ITEMS = 100_000
POPULAR_TO_RARE = np.array([0, 1, 10, 1000, 50_000, ITEMS - 1], np.int32)


@pytest.fixture(scope="module")
def catalogue():
    """Zipf counts, a β that follows them, and a π that has mostly left them."""
    random = np.random.default_rng(0)
    counts = np.floor(1e6 / np.arange(1, ITEMS + 1))
    query = np.append(random.normal(0, 0.3, 16), 1).astype(np.float32)[None]

    def vectors(popularity):
        return np.c_[random.normal(size=(ITEMS, 16)), popularity * np.log(counts)].astype(np.float32)

    return Proposal(counts), query, {"beta": vectors(1.0), "pi": vectors(0.2)}


def log_probability(queries, vectors, negatives, states, items):
    terms = tf.identity(vectors) if negatives is None else tf.gather(vectors, negatives.items)
    logits = tf.reduce_sum(tf.gather(queries, states) * tf.gather(vectors, items), axis=1)
    return Softmax(queries, terms, negatives).log_probability(states, items, logits)


def probabilities(query, vectors, negatives, items):
    return np.exp(log_probability(query, vectors, negatives, tf.zeros_like(items), items))


@pytest.mark.parametrize("head", ["pi", "beta"])
def test_sampled_probabilities_agree_with_exact_ones_for_popular_and_rare_items(catalogue, head):
    proposal, query, heads = catalogue
    vectors = tf.constant(heads[head])
    exact = np.exp(log_softmax(heads[head].astype(np.float64) @ query[0]))[POPULAR_TO_RARE]
    np.testing.assert_allclose(probabilities(query, vectors, None, POPULAR_TO_RARE), exact, rtol=1e-4)
    samples = [proposal.sample(2048, (0, seed)) for seed in range(100)]
    ratios = np.array([probabilities(query, vectors, sample, POPULAR_TO_RARE) for sample in samples]) / exact
    assert np.abs(ratios.mean(axis=0) - 1).max() < 0.02
    assert ratios.std(axis=0).max() < 0.08


def test_the_positive_is_uncorrected_and_its_accidental_hits_are_masked():
    vectors = tf.math.log([[2.0], [3.0], [5.0], [7.0]])
    negatives = Negatives(tf.constant([0, 1, 1]), tf.math.log([0.5, 0.25, 0.25]))
    found = probabilities(tf.ones([1, 1]), vectors, negatives, tf.constant([1, 3]))
    np.testing.assert_allclose(found, [3 / (3 + 2 / 0.5), 7 / (7 + 2 / 0.5 + 2 * 3 / 0.25)], rtol=1e-5)


@pytest.mark.parametrize("drawn", [[0, 1], [1, 2]], ids=["hit", "missed"])
def test_an_item_with_all_the_mass_has_probability_one_and_a_finite_gradient(drawn):
    vectors = tf.Variable([[200.0], [0.0], [0.0]])
    with tf.GradientTape() as tape:
        negatives = Negatives(tf.constant(drawn), tf.math.log([0.1, 0.1]))
        log_pi = log_probability(tf.ones([1, 1]), vectors, negatives, tf.constant([0]), tf.constant([0]))
    assert log_pi.numpy().item() == pytest.approx(0, abs=1e-3)
    assert np.isfinite(tf.convert_to_tensor(tape.gradient(log_pi, vectors))).all()


def test_q_is_the_probability_with_which_the_mixture_draws():
    proposal = Proposal(np.array([89, 4, 2, 1]))
    expected = 0.5 * np.array([0.9, 0.05, 0.03, 0.02]) + 0.5 / 4
    negatives = proposal.sample(10_000, (1, 2))
    np.testing.assert_allclose(np.bincount(negatives.items) / 10_000, expected, atol=3e-4)
    np.testing.assert_allclose(np.exp(negatives.log_expected_count), 10_000 * expected[negatives.items], 1e-5)


@pytest.mark.parametrize(("sampled", "tolerance"), [(False, 1e-3), (True, 0.05)])
def test_entropy_and_kl_are_those_of_the_whole_catalogue(catalogue, sampled, tolerance):
    proposal, query, heads = catalogue
    negatives = proposal.sample(8192, (0, 0)) if sampled else None
    rows = negatives.items.numpy() if sampled else slice(None)
    pi, beta = (Softmax(query, heads[name][rows], negatives) for name in ("pi", "beta"))
    log_pi, log_beta = (log_softmax(heads[name].astype(np.float64) @ query[0]) for name in ("pi", "beta"))
    assert float(pi.entropy()) == pytest.approx(-np.exp(log_pi) @ log_pi, rel=tolerance)
    assert kl_divergence(beta, pi).numpy().item() == pytest.approx(
        np.exp(log_beta) @ (log_beta - log_pi), rel=tolerance
    )


@pytest.mark.parametrize("scale", [1, 40], ids=["flat", "first-share-underflows"])
def test_the_normalisers_own_gradient_equals_autodiff(scale):
    random = np.random.default_rng(0)
    queries, vectors = (tf.Variable(random.normal(size=(rows, 4)).astype("f4")) for rows in (5, 9))
    states, items = tf.constant([0, 0, 1, 3, 4]), tf.constant([2, 7, 7, 0, 8])
    with tf.GradientTape(persistent=True) as tape:
        plain = tf.gather_nd(
            tf.nn.log_softmax(scale * queries @ tf.transpose(vectors)), tf.stack([states, items], 1)
        )
        own = log_probability(scale * queries, vectors, None, states, items)
        losses = [tf.tensordot(log_pi, [1.0, -2, 3, 4, 5], 1) for log_pi in (own, plain)]
    np.testing.assert_allclose(own, plain, atol=1e-4)
    for variable in (queries, vectors):
        found, expected = (tf.convert_to_tensor(tape.gradient(loss, variable)) for loss in losses)
        np.testing.assert_allclose(found, expected, atol=1e-4 * scale)
