import numpy as np
import pytest
import tensorflow as tf
from support import log_frame, one_user_batch, random_checkpoint, random_learner

from topk_reinforce.models.layers.response import Pairs
from topk_reinforce.models.losses import advantages
from topk_reinforce.models.settings import LossSettings, ModelSettings, TrainingSettings
from topk_reinforce.models.training.loop import Training, new_model


def test_an_advantage_mixes_in_the_critic_and_takes_off_a_baseline_that_has_no_top_k_factor():
    pi, beta, settings = np.float32([0.5, 0.1]), np.float32([0.25, 0.1]), LossSettings(k=2, critic=0.75)
    found = advantages(tf.constant([4.0, 0]), tf.constant([2.0, 1]), np.log(pi), np.log(beta), settings)
    ratios, weights = np.array([2, 1]), np.array([2 * 1.0, 1 * 1.8])
    np.testing.assert_allclose(found, weights * [2.5, 0.75] - ratios * (weights @ [2, 1]) / 3, rtol=1e-5)


@pytest.mark.parametrize("k", [2, 8])
def test_the_loss_and_no_cap_decides_how_spread_the_policy_is(k):
    """At its best sharpness, a top-K policy spreads over about K items."""
    worth, settings = np.linspace(1, 0, 50, dtype="f4") ** 2, LossSettings(k=k, cap=None)

    def push(sharpness):
        log_pi = tf.nn.log_softmax(sharpness * worth)
        gains = advantages(worth, worth, log_pi, np.log(np.full(50, 0.02, "f4")), settings)
        return float(tf.reduce_sum(gains * (worth - np.exp(log_pi) @ worth)))

    settled = next(sharpness for sharpness in np.geomspace(1, 200, 60, dtype="f4") if push(sharpness) < 0)
    assert k < 1 / np.square(tf.nn.softmax(settled * worth)).sum() < 4 * k


@pytest.mark.parametrize("returns", [[0, 0, 1, 5], [0, -2, -1, 1, 6]], ids=["gains", "gains and costs"])
def test_the_likeliest_prediction_is_the_mean_return(returns):
    head = random_learner(random_checkpoint(), costs=5.0 * (min(returns) < 0)).parts.response
    count, biases = len(returns), tf.Variable(tf.zeros([1, 3]))

    @tf.function(autograph=False)
    def step():
        with tf.GradientTape() as tape:
            pairs = Pairs(
                tf.zeros([1, 8]),
                [0] * count,
                None,
                tf.zeros(count),
                tf.repeat(biases, count, axis=0),
                *[tf.zeros(count)] * 4,
            )
            losses, mean, _ = head.loss_and_mean(pairs, tf.constant(returns, tf.float32))
        biases.assign_sub(0.03 * tape.gradient(losses, biases))
        return mean[0]

    assert float([step() for _ in range(400)][-1]) == pytest.approx(np.mean(returns), abs=0.01)


def test_an_ignored_impression_lowers_its_item():
    learner = random_learner(random_checkpoint())
    with tf.GradientTape() as tape:
        loss = learner.losses_and_metrics(one_user_batch([4], [1, 2], rewards=[0, 0]))["response_loss"]
    slopes = tf.convert_to_tensor(tape.gradient(loss, learner.tables["tower_items"])).numpy()[:, -3]
    assert np.flatnonzero(slopes).tolist() == np.flatnonzero(slopes > 0).tolist() == [1, 2]


def test_the_default_policy_ranks_by_reward_per_impression_and_not_by_showings_or_clicks(ingest):
    random = np.random.default_rng(0)
    # Share of the impressions, chance of a click, and its worth.
    items = {"rich": (0.1, 0.3, 4), "clicked": (0.1, 0.6, 1), "shown": (0.7, 0.3, 1), "dull": (0.1, 0.1, 1)}
    shown = random.choice(list(items), 3000, p=[share for share, _, _ in items.values()])
    rows = [(n, item, 1, (random.random() < items[item][1]) * items[item][2]) for n, item in enumerate(shown)]
    corpus = ingest(log_frame(*rows))
    checkpoint = new_model(corpus, ModelSettings(dimensions=4), LossSettings(k=2), seed=0)
    Training(checkpoint, corpus, TrainingSettings(epochs=4), seed=0).run(validator=None)
    order = np.argsort(-checkpoint.model.policy.vectors.numpy()[:, -1])
    assert [corpus.vocabulary.item_ids[row] for row in order] == list(items)
