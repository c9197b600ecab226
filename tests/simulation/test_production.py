"""The default model in a small service with every trait of a real one."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import ingest_frame

from topk_reinforce.evaluation.early_stopping import make_validator
from topk_reinforce.models.critic import SPEED
from topk_reinforce.models.data.batches import position_bands
from topk_reinforce.models.priors.counted import Priors
from topk_reinforce.models.settings import LossSettings, ModelSettings, TrainingSettings
from topk_reinforce.models.training.loop import Training, new_model
from topk_reinforce.serving import Event
from topk_reinforce.serving.export.module import SlateModule
from topk_reinforce.serving.predictor import Predictor
from topk_reinforce.serving.releases.loading import ServedModel
from topk_reinforce.serving.settings import ServingSettings
from topk_reinforce.simulation.production import HOUR_MS, ProductionWorld, Service

SERVICE = Service(items=400, users=600, pages=12, dimensions=8, pool=80, half_life_hours=72, dislikes=True)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    world, serving = ProductionWorld(SERVICE, seed=0), ServingSettings()
    logs = world.collect_logs()
    corpus = ingest_frame(
        logs, tmp_path_factory.mktemp("news") / "corpus", "columns.position=position", "split.holdout=0.15"
    )
    checkpoint = new_model(corpus, ModelSettings(dimensions=24), LossSettings(), seed=0)
    priors = Priors.count(corpus, checkpoint)
    training = Training(checkpoint, corpus, TrainingSettings(epochs=4), seed=0, priors=priors)
    training.run(make_validator(checkpoint, corpus, serving, training.held_out))
    manifest = SimpleNamespace(filters=[], serving=serving, contexts=[])
    predictor = Predictor(ServedModel("", manifest, SlateModule.exact(checkpoint, serving)))
    histories = {user: [] for user in world.user_ids}
    for event in logs[logs.reward != 0].itertuples():
        histories[event.user_id].append(Event(event.item_id, event.timestamp, reward=event.reward))

    def slates(histories):
        ids = [[place.item for place in slate] for slate in predictor.recommend(histories, k=8, greedy=True)]
        return pd.Index(world.item_ids).get_indexer(np.ravel(ids)).reshape(-1, 8)

    return SimpleNamespace(
        world=world,
        logs=logs,
        counted=priors.critic,
        critic=training.learner.policy.critic,
        histories=list(histories.values()),
        slates=slates,
    )


def test_the_logs_have_the_traits_that_the_dials_set(trained):
    world, logs = trained.world, trained.logs
    published = pd.Series(world.published_ms, world.item_ids)[logs.item_id].to_numpy()
    assert (logs.timestamp >= published).all() and not logs.duplicated(
        ["user_id", "timestamp", "item_id"]
    ).any()
    rates = (logs.reward < 0).groupby(logs.position).mean()
    assert rates[8] / rates[1] == pytest.approx(SERVICE.last_attention, abs=0.1)


def test_attention_and_ageing_are_learned(trained):
    attention = np.exp(SPEED * trained.critic.attention.numpy()[position_bands(np.arange(1, 9))])
    # Plain click rates make the last position five times too low.
    np.testing.assert_allclose(attention / attention[0], trained.world.attention, rtol=0.3)
    rate = SPEED * float(trained.critic.ageing)
    assert np.log(2) * trained.counted.age_scale / rate / HOUR_MS == pytest.approx(
        SERVICE.half_life_hours, rel=0.4
    )


def test_the_slates_beat_the_old_recommenders(trained):
    users = np.arange(SERVICE.users)
    ours, old = (
        np.take_along_axis(trained.world.expected_rewards(users), slates, axis=1).mean()
        for slates in (trained.slates(trained.histories), trained.world.old_slates(users))
    )
    assert ours > 1.5 * old > 0


def test_a_dislike_steers_away_from_its_topic_where_a_like_would_draw_towards_it(trained):
    as_likes = [[event._replace(reward=1) for event in history] for history in trained.histories]
    signed, unsigned = (
        (trained.world.topic[trained.slates(histories)] == trained.world.distaste[:, None]).mean()
        for histories in (trained.histories, as_likes)
    )
    assert signed < 0.05 and unsigned > 2 * signed
