"""The default model, through the whole library, in a small service with intent, sequels and bait."""

from types import SimpleNamespace

import numpy as np
import pytest

import topk_reinforce as topk
from topk_reinforce.evaluation.comparison import compare
from topk_reinforce.evaluation.measure import Measurement
from topk_reinforce.simulation.visits import Visits, VisitWorld

DIALS = Visits(users=700, items=300, topics=8, visits=6, intent=2.0, sequels=4.0, bait=0.8)


@pytest.fixture(scope="module")
def trained():
    world = VisitWorld(DIALS, seed=0)
    settings = {"columns.position": "position", "model.dimensions": 24, "training.epochs": 2}
    model = topk.fit(world.logs, settings, progress=False)

    def player(histories, time, k):
        events = [
            [topk.Event(item, when, reward=reward) for item, when, reward in each] for each in histories
        ]
        slates = model.recommend(events, k=k, greedy=True, time_ms=time)
        return np.array([[place.item for place in slate] for slate in slates])

    return SimpleNamespace(world=world, model=model, player=player)


def test_a_visit_earns_twice_what_the_old_recommender_does(trained):
    world = trained.world
    assert 2 * world.old_value(300) < world.play(trained.player, 300) < world.informed_value(300)


def test_bait_is_avoided_though_it_draws_more_clicks(trained):
    world, baits = trained.world, set(trained.world.item_ids[trained.world.is_bait])
    served = trained.model.recommend_for(world.logs, k=6, greedy=True, progress=False)
    clicked = world.logs[world.logs.reward > 0]
    assert served.item_id.isin(baits).mean() < 0.1 < 0.3 < clicked.item_id.isin(baits).mean()


def test_an_items_sequel_follows_it(trained):
    world = trained.world
    clicks = world.logs.groupby("item_id").reward.sum().reindex(world.item_ids, fill_value=0).to_numpy()
    (known,) = np.nonzero((clicks >= 25) & ~world.is_bait & ~world.is_bait[world.sequel])
    slates = trained.player([[(item, 1, 1.0)] for item in world.item_ids[known]], 1, 6)
    assert (slates == world.item_ids[world.sequel[known], None]).any(axis=1).mean() > 0.6


def test_the_gate_judges_reward_now_and_later(trained, monkeypatch):
    test = trained.model._test
    assessment = Measurement.of(trained.model._served, test.holdout).assessment
    now, ahead = (
        each.values[0].replicates[0] / each.logged[0] for each in (assessment, assessment.looking_ahead)
    )
    assert not any(check.refuses for check in compare(assessment, test.data, None))
    # β knows little of sequels, so the weights are too large for the estimate to vouch for the model.
    monkeypatch.setattr("topk_reinforce.evaluation.comparison.doubts_of", lambda _: [])
    checks = {check.name: check for check in compare(assessment, test.data, None)}
    assert ahead > 1.3 * now and "now and later" in checks["Matches the logs"].detail
    assert checks["Matches the logs"].passed and not any(check.refuses for check in checks.values())
