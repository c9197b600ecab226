"""Points 2 and 3 of the maths: what each head learns from, and where it is evaluated."""

import numpy as np
import pytest
import tensorflow as tf
from scipy.special import softmax
from support import one_user_batch, random_checkpoint, random_learner

from topk_reinforce.models.layers.followers import FollowerCounts
from topk_reinforce.models.settings import LossSettings
from topk_reinforce.models.training.learner import POLICY_WEIGHT_BESIDE_CRITIC

HISTORY = [4, 9]


def model_with(**loss):
    loss = LossSettings(response=False, **loss)
    return random_learner(random_checkpoint(loss=loss, temperature=2.0, tied=False))


def gradients(model, batch, dense=True):
    with tf.GradientTape() as tape:
        loss = model.losses_and_metrics(batch)["loss"]
    names = {"input": "input_items", "pi": "tower_items", "beta": "behaviour_items"}
    tables = {name: model.tables[table] for name, table in names.items() if table in model.tables}
    found = tape.gradient(loss, {**tables, "cell": model.network.encoder.cell.cell.recurrent_kernel})
    return {name: tf.convert_to_tensor(value).numpy() for name, value in found.items()} if dense else found


def distributions(model, batch):
    """π and β after the whole history, by hand."""
    model = model.network
    query = np.append(model.states(batch).vectors[-1], 1)
    return softmax(model.policy.vectors.numpy() @ query / 2.0), softmax(
        model.behaviour.vectors.numpy() @ query
    )


@pytest.mark.parametrize("loss", [{}, {"normalise": True, "kl": 1.0}, {"softmax": "sampled"}])
def test_zero_reward_impressions_teach_beta_and_nothing_else(loss):
    found = gradients(model_with(**loss), one_user_batch(HISTORY, [1, 2], rewards=[0, 0], returns=[5, 5]))
    assert {name for name, values in found.items() if values.any()} == {"beta"}


def test_beta_learns_from_every_impression_whatever_its_reward():
    model, batch = model_with(), one_user_batch(HISTORY, [1, 2, 2], rewards=[7, 0, 0])
    expected = 3 * distributions(model, batch)[1] - np.bincount([1, 2, 2], minlength=12)
    np.testing.assert_allclose(gradients(model, batch)["beta"][:, -1], expected, atol=1e-5)


def test_the_weight_takes_pi_and_beta_at_the_logged_item():
    model, batch = model_with(k=3), one_user_batch(HISTORY, [5, 6], rewards=[1, 0], returns=[2.5, 0])
    pi, beta = distributions(model, batch)
    assert 5 not in (pi.argmax(), beta.argmax())
    weight = pi[5] / beta[5] * 3 * (1 - pi[5]) ** 2
    assert float(model.losses_and_metrics(batch)["weight_mean"]) == pytest.approx(weight, 1e-4)
    # The bias's gradient, for a loss that is divided by K, at a temperature of 2.
    expected = weight * 2.5 / 3 * (pi - np.eye(12)[5]) / 2
    found = gradients(model, batch)
    np.testing.assert_allclose(found["pi"][:, -1], expected, atol=1e-5)
    assert found["cell"].any()
    assert np.flatnonzero(found["input"].any(axis=1)).tolist() == HISTORY


def test_each_impression_is_scored_in_its_own_state():
    model = model_with()

    def loss(items, lengths):
        return float(
            model.losses_and_metrics(one_user_batch(HISTORY, items, [1] * len(items), lengths))["loss"]
        )

    apart = loss([1], [2]) + loss([2], [0]) + loss([3], [2])
    assert loss([1, 2, 3], [2, 0, 2]) == pytest.approx(apart, rel=1e-5)
    assert loss([1], [2]) != pytest.approx(loss([1], [1]))


def test_logged_propensities_replace_beta_where_there_are_any():
    model = model_with(behaviour="logged", correction="standard", cap=None)
    batch = one_user_batch(HISTORY, [5, 6], rewards=[1, 1], logged=[0.01, 0])
    pi, beta = distributions(model, batch)
    weights = np.array([pi[5] / 0.01, pi[6] / beta[6]])
    metrics = model.losses_and_metrics(batch)
    assert float(metrics["weight_mean"]) == pytest.approx(weights.mean(), 1e-4)
    assert float(metrics["effective_sample_size"]) == pytest.approx(
        weights.sum() ** 2 / (weights @ weights), 1e-4
    )


def test_the_capped_share_and_entropy_are_reported():
    model = model_with(behaviour="logged")
    batch = one_user_batch(HISTORY, [5, 6, 7], rewards=[1, 1, 0], logged=[1e-9, 1, 1e-9])
    pi, _ = distributions(model, batch)
    metrics = model.losses_and_metrics(batch)
    assert float(metrics["capped_share"]) == 0.5
    assert float(metrics["entropy"]) == pytest.approx(-pi @ np.log(pi), 1e-4)


def test_the_kl_penalty_pulls_pi_towards_beta_and_leaves_beta_alone():
    batch = one_user_batch(HISTORY, [5], rewards=[1])
    plain, penalised = gradients(model_with(), batch), gradients(model_with(kl=0.5), batch)
    pi, beta = distributions(model_with(), batch)
    np.testing.assert_allclose((penalised["pi"] - plain["pi"])[:, -1], 0.5 * (pi - beta) / 2, atol=1e-5)
    np.testing.assert_allclose(penalised["beta"], plain["beta"], atol=1e-6)


def test_a_large_catalogue_gets_sparse_gradients_even_with_weight_decay():
    checkpoint = random_checkpoint(items=5000, loss=LossSettings(negatives=20), tied=False)
    model = random_learner(checkpoint, weight_decay=10)
    found = gradients(model, one_user_batch(HISTORY, [5], rewards=[1]), dense=False)
    assert all(len(found[name].indices) < 50 for name in ("input", "pi", "beta"))


@pytest.mark.parametrize("settings", [{}, {"tied": False}, {"cell": "gru", "latent_cross": False}])
def test_the_published_model_is_the_policy_that_was_trained(settings):
    loss = LossSettings(behaviour="logged", correction="standard", cap=None)
    learner = random_learner(random_checkpoint(loss=loss, temperature=2.0, **settings))
    batch = one_user_batch(HISTORY, [5], rewards=[1], logged=[1.0])
    trained = float(learner.losses_and_metrics(batch)["weight_mean"])
    assert trained == pytest.approx(distributions(learner, batch)[0][5], rel=1e-3)


def test_the_defaults_gradient_is_the_top_k_weight_times_the_critics_advantage_and_reaches_the_cell():
    later = np.linspace(-0.5, 0.5, 12, dtype="f4")
    learner = random_learner(random_checkpoint(temperature=2.0), critic={"consequences": later})
    batch, items = one_user_batch(HISTORY, [5, 6, 7], rewards=[1, 0, 0]), [5, 6, 7]
    pi, beta = (each[items] for each in distributions(learner, batch))
    logit, log_size, _ = learner.policy.critic.terms(*learner.score(batch)[1:4], batch)
    values = 0.9 * tf.sigmoid(logit).numpy() * (np.exp(log_size) + later[items]) + [
        0.1 * (1 + later[5]),
        0,
        0,
    ]
    weights = np.minimum(pi / beta, np.exp(3)) * 16 * (1 - pi) ** 15
    pushes = weights * (values - weights @ values / weights.sum()) * POLICY_WEIGHT_BESIDE_CRITIC / 16
    watched = [learner.network.encoder.cell.cell.recurrent_kernel, learner.tables["tower_items"]]
    with tf.GradientTape(persistent=True) as tape:
        found = 3 * learner.losses_and_metrics(batch)["policy_loss"]
        states = learner.network.states(batch, None, learner.embed)
        logits = learner.network.policy.queries(states.vectors, states.contexts) @ tf.transpose(
            learner.policy.vectors(tf.range(12))
        )
        wanted = -tf.reduce_sum(pushes * tf.gather(tf.nn.log_softmax(logits)[0], items))
    for ours, theirs in zip(tape.gradient(found, watched), tape.gradient(wanted, watched), strict=True):
        ours, theirs = tf.convert_to_tensor(ours), tf.convert_to_tensor(theirs)
        assert np.abs(theirs).max() > 1e-6
        np.testing.assert_allclose(ours, theirs, atol=1e-3 * np.abs(theirs).max())


@pytest.mark.parametrize("softmax_kind", ["exact", "sampled"])
def test_a_followers_bonus_counts_in_the_normaliser_and_leaves_out_the_users_own_gain(softmax_kind):
    loss = LossSettings(
        response=False, behaviour="logged", correction="standard", cap=None, softmax=softmax_kind
    )
    checkpoint = random_checkpoint(loss=loss, temperature=2.0)
    checkpoint.followers = FollowerCounts(*np.int32([[9, 9], [2, 5]]), *np.float32([[7, 3], [0, 0], [7, 3]]))
    checkpoint.model.follower_slopes.assign([2.0] * 4)
    learner, batch = random_learner(checkpoint), one_user_batch(HISTORY, [5], rewards=[1], logged=[1.0])
    odds = distributions(learner, batch)[0]
    odds[[2, 5]] *= [7 + 1, 3 + 1 - 1]
    assert float(learner.losses_and_metrics(batch)["weight_mean"]) == pytest.approx(
        odds[5] / odds.sum(), 0.01
    )
