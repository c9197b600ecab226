import numpy as np
import pytest
import tensorflow as tf
from support import log_frame, one_user_batch, random_checkpoint, random_learner

from topk_reinforce.models.priors.sizes import Sizes
from topk_reinforce.models.settings import LossSettings, ModelSettings, TrainingSettings
from topk_reinforce.models.training.calibration import fit_policy_to_critic
from topk_reinforce.models.training.loop import Training, new_model


@pytest.mark.parametrize("k", [2, 8])
def test_the_top_k_objective_and_no_cap_decides_how_spread_the_policy_is(k):
    """At its best sharpness, a top-K policy spreads over about K items."""
    sizes = Sizes(np.random.default_rng(0).lognormal(0, 0.3, 200).astype("f4"), np.zeros(200), 0.0)
    learner = random_learner(
        random_checkpoint(items=200, loss=LossSettings(k=k)), scale=0.1, critic={"sizes": sizes}
    )
    batch, head = one_user_batch([4], [1], rewards=[1]), learner.network.policy
    fit_policy_to_critic(learner, batch)
    learner.policy.publish()
    states = learner.network.states(batch)
    pi = tf.nn.softmax(head.queries(states.vectors, states.contexts) @ tf.transpose(head.vectors))
    assert k < 1 / np.square(pi).sum() < 4 * k


@pytest.mark.parametrize("returns", [[0, 0, 1, 5], [0, -2, -1, 1, 6]], ids=["gains", "gains and costs"])
def test_the_likeliest_prediction_is_the_mean_return(returns):
    critic = random_learner(random_checkpoint(), costs=5.0 * (min(returns) < 0)).policy.critic
    count, biases = len(returns), tf.Variable(tf.zeros([1, 2]))
    batch, weights = one_user_batch([1], [0] * count, returns), [biases, critic.intercepts]

    @tf.function(autograph=False)
    def step():
        with tf.GradientTape() as tape:
            terms = critic.terms(
                tf.zeros([count, 8]), tf.zeros(count), tf.repeat(biases, count, axis=0), None
            )
            losses = critic.losses(batch, terms)
        for weight, slope in zip(weights, tape.gradient(losses, weights), strict=True):
            weight.assign_sub(0.03 * slope)
        return critic.values(terms, batch.items)[0]

    assert float([step() for _ in range(400)][-1]) == pytest.approx(np.mean(returns), abs=0.01)


def test_an_ignored_impression_lowers_its_item():
    learner = random_learner(random_checkpoint())
    with tf.GradientTape() as tape:
        loss = learner.losses_and_metrics(one_user_batch([4], [1, 2], rewards=[0, 0]))["response_loss"]
    slopes = tf.convert_to_tensor(tape.gradient(loss, learner.tables["tower_items"])).numpy()[:, -2]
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
