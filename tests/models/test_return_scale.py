import numpy as np
import pytest
import tensorflow as tf

from topk_reinforce.models.data.corpus import SplitSummary
from topk_reinforce.models.data.return_scale import ReturnScale
from topk_reinforce.models.losses import policy_loss
from topk_reinforce.models.settings import LossSettings, ModelSettings, TrainingSettings
from topk_reinforce.models.training.loop import Training, new_model


def scaled(returns, knee=None):
    returns = np.array(returns, "f4")
    sums = {"positive_return": returns.clip(min=0).sum(), "negative_return": -returns.clip(max=0).sum()}
    counts = {"records": 1, "impressions": len(returns), "rewarded": np.count_nonzero(returns)}
    return ReturnScale.of(SplitSummary(with_propensity=0, **sums, **counts), knee)(returns).numpy()


def test_returns_are_linear_up_to_the_knee_and_logarithmic_past_it():
    watch_times = [0, *[1000] * 9, 91_000]
    np.testing.assert_allclose(scaled(watch_times)[[0, 1, -1]], [0, 0.1, 9.1], 1e-6)
    np.testing.assert_allclose(scaled(watch_times, 2)[[0, 1, -1]], [0, 0.1, 2 * (1 + np.log(9.1 / 2))], 1e-6)


def test_negative_returns_are_damped_only_when_they_would_dominate():
    np.testing.assert_allclose(scaled([3, -1]), [1.5, -0.5])
    np.testing.assert_allclose(scaled([4, -10, -10]), [2, -0.5, -0.5], 1e-6)


def test_an_uncorrected_negative_return_stops_pushing_a_rare_item():
    log_pi = tf.Variable(np.log([0.5, 0.001, 0.001], dtype="f4"))
    with tf.GradientTape() as tape:
        loss = policy_loss(
            log_pi, tf.math.log([0.1] * 3), tf.constant([-1.0, -1, 1]), LossSettings(correction="none")
        )
    np.testing.assert_allclose(tape.gradient(loss, log_pi), [1, 0.01, -1], 1e-5)


@pytest.mark.parametrize(("response", "spread"), [(False, 6), (True, 3)], ids=["plain", "sharpened"])
def test_mostly_negative_rewards_with_a_heavy_tail_teach_the_good_items_and_do_not_collapse(
    ingest, random_logs, response, spread
):
    is_good = random_logs.item_id.str[1:].astype(int) < 8
    sizes = np.random.default_rng(0).lognormal(9, 2, len(random_logs))
    corpus = ingest(random_logs.assign(reward=np.where(is_good, sizes, -sizes)), "trajectories.discount=0")
    checkpoint = new_model(corpus, ModelSettings(dimensions=4), LossSettings(response=response), seed=0)
    log = Training(checkpoint, corpus, TrainingSettings(epochs=2), seed=0).run(None)
    best = np.argsort(-checkpoint.model.policy.vectors.numpy()[:, -1])[:8]
    assert {checkpoint.vocabulary.item_ids[row] for row in best} == {f"i{item}" for item in range(8)}
    assert log.epochs[-1]["entropy"] > np.log(spread)
