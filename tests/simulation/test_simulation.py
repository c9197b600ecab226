import numpy as np
import pytest

from topk_reinforce.models.settings import TrainingSettings
from topk_reinforce.simulation import estimation, live
from topk_reinforce.simulation.bandits import paper_simulations
from topk_reinforce.simulation.findings import Comparison
from topk_reinforce.simulation.lab import Lab
from topk_reinforce.simulation.policies import old_recommender
from topk_reinforce.simulation.service import collect_logs, true_value
from topk_reinforce.simulation.world import World, WorldShape


def test_the_papers_two_simulations():
    found = paper_simulations()
    index = np.arange(1, 11)
    np.testing.assert_allclose(found.skewed["uncorrected"], index * (11 - index) / 220, atol=0.02)
    assert found.skewed["corrected"][9] > 0.95
    assert found.two_good["standard"][0] > 0.95
    # 10·α₁ + 9·α₂ is greatest where 10(1 − π₁) = 9(1 − π₂).
    first, second, *rest = found.two_good["top-2"]
    assert (first, second) == pytest.approx((10 / 19, 9 / 19), abs=0.04)
    assert first > second > max(rest)


def test_the_simulators_propensities_and_true_value_are_true():
    world = World(WorldShape(items=30, topics=3), seed=0)
    old = old_recommender(world, 4, deterministic_share=0.4)
    logs = collect_logs(world, old, users=3000, pages=10, seed=0)
    # Weighting by 1/propensity counts each item once a page.
    np.testing.assert_allclose((1 / logs.propensity).groupby(logs.item_id).sum() / 30_000, 1, atol=0.12)
    assert logs.reward.mean() == pytest.approx(true_value(world, old, old, 3000, 10), rel=0.03)


def test_a_click_on_bait_ends_the_visit():
    world = World(WorldShape(items=30, topics=3, bait_share=1), seed=0)
    logs = collect_logs(world, old_recommender(world, 2), users=50, pages=20, seed=0)
    clicks = logs[logs.reward > 0].groupby("user_id").timestamp.min()
    assert clicks.equals(logs.groupby("user_id").timestamp.max()[clicks.index])


def test_a_comparison_pairs_its_seeds():
    comparison = Comparison("Reward", "a", by_seed={"a": [1.0, 3.0], "b": [1.1, 3.3]})
    assert comparison.table().splitlines()[-1].split("|")[3].strip() == "+10.0% ± 0.0"
    assert "2.000 ± 12.706" in comparison.table()  # Student's t for one degree of freedom


@pytest.fixture
def lab(tmp_path):
    training = TrainingSettings(epochs=4)
    return Lab(str(tmp_path), 1, WorldShape(items=150, topics=3), users=700, training=training)


def test_correction_earns_more_true_reward_than_none(lab, monkeypatch):
    monkeypatch.setattr(live, "LOSSES", {name: live.LOSSES[name] for name in ("No correction", live.DEFAULT)})
    found = live.corrections(lab)
    (old,), (uncorrected,), (corrected,), (best,) = found.by_seed.values()
    assert old < uncorrected < corrected / 1.25 < best / 1.25
    assert len(found.plot().axes[0].patches) == 4


def test_estimates_from_logged_propensities_are_near_the_truth(lab):
    errors = estimation.estimators(lab, repeats=2).errors
    for name in ("Doubly robust, logged", "Self-normalised IPS, logged"):
        assert abs(np.mean(errors[name])) < 0.05
