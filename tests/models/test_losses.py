"""Point 4 of the maths. A loss's value cannot show a missing stop-gradient, so these test gradients."""

import math

import numpy as np
import pytest
import tensorflow as tf

from topk_reinforce.models.losses import correction_weights, policy_loss, top_k_multiplier
from topk_reinforce.models.settings import LossSettings

LOGITS = [2.0, 0.5, -1.0, 0.0, -3.0]
ITEMS = [0, 2, 2, 4]
BETA = np.array([0.1, 0.3, 0.02, 0.005], np.float32)
RETURNS = np.array([1.0, 3.0, -2.0, 0.5], np.float32)


def gradient(objective):
    logits = tf.Variable(LOGITS)
    with tf.GradientTape() as tape:
        value = tf.reduce_sum(objective(tf.gather(tf.nn.log_softmax(logits), ITEMS)))
    return tape.gradient(value, logits).numpy()


def ascent(**settings):
    return gradient(lambda log_pi: -policy_loss(log_pi, np.log(BETA), RETURNS, LossSettings(**settings)))


def weights(pi, beta, **settings):
    logs = (tf.math.log(tf.constant(values)) for values in (pi, beta))
    return correction_weights(*logs, LossSettings(**settings)).numpy()


@pytest.mark.parametrize("k", [1, 2, 16])
def test_the_top_k_gradient_is_autodiff_of_alpha_r_over_beta(k):
    expected = gradient(lambda log_pi: (1 - (1 - tf.exp(log_pi)) ** k) * RETURNS / BETA)
    np.testing.assert_allclose(ascent(k=k, cap=None), expected, rtol=1e-4, atol=1e-6)


def test_the_standard_gradient_is_autodiff_of_pi_r_over_beta():
    expected = gradient(lambda log_pi: tf.exp(log_pi) * RETURNS / BETA)
    np.testing.assert_allclose(ascent(correction="standard", cap=None), expected, rtol=1e-5)


def test_without_correction_the_gradient_is_r_grad_log_pi():
    np.testing.assert_allclose(
        ascent(correction="none"), gradient(lambda log_pi: RETURNS * log_pi), rtol=1e-5
    )


def test_a_capped_impression_keeps_its_gradient():
    expected = gradient(lambda log_pi: 0.01 * RETURNS * log_pi)
    np.testing.assert_allclose(ascent(correction="standard", cap=0.01), expected, rtol=1e-5)


def test_the_cap_is_on_the_ratio_alone():
    # Ratios of 10 and 100. Capping the whole weight would make both 20.
    expected = np.array([10, 20]) * 16 * 0.99**15
    np.testing.assert_allclose(weights([0.01, 0.01], [1e-3, 1e-4], cap=20), expected, rtol=1e-5)


def test_tiny_probabilities_get_no_epsilon():
    assert weights([2e-9], [1e-9], correction="standard") == pytest.approx([2], rel=1e-5)
    underflowing = tf.constant([-200.0])
    ratio = correction_weights(underflowing, underflowing - 1, LossSettings(correction="standard"))
    assert ratio.numpy() == pytest.approx([math.e])


def test_no_gradient_reaches_beta_or_the_return():
    log_pi, log_beta, returns = (tf.Variable([value]) for value in (-2.0, -1.0, 1.0))
    with tf.GradientTape() as tape:
        loss = policy_loss(log_pi, log_beta, returns, LossSettings())
    assert tape.gradient(loss, [log_beta, returns]) == [None, None]


def test_normalising_divides_the_capped_ratio_by_its_mean_and_leaves_the_multiplier():
    found = weights([0.5, 0.5], [0.5, 0.005], k=2, cap=3, normalise=True)
    np.testing.assert_allclose(found, np.array([1, 3]) / 2 * 2 * 0.5, rtol=1e-5)


@pytest.mark.parametrize(("log_pi", "k", "expected"), [(-50, 16, 16), (0, 16, 0), (0, 1, 1), (1e-7, 2, 0)])
def test_the_multiplier_at_its_limits(log_pi, k, expected):
    assert float(top_k_multiplier(tf.constant(float(log_pi)), k)) == expected
