"""Measurements on a model that is simple enough to work out by hand."""

import numpy as np
import pandas as pd
import pytest
from support import log_frame, random_checkpoint

from topk_reinforce.evaluation.early_stopping import make_validator
from topk_reinforce.evaluation.estimation.behaviour import LearnedBehaviour
from topk_reinforce.evaluation.holdout import Holdout
from topk_reinforce.evaluation.ranking import measure_ranking, popularity_policy, recency_weights
from topk_reinforce.evaluation.replay import NOT_RETRIEVED, SlatePolicy, replay
from topk_reinforce.models.settings import LossSettings
from topk_reinforce.serving.export.module import SlateModule
from topk_reinforce.serving.settings import ServingSettings

SERVING = ServingSettings(k=2, k_greedy=1, candidates=3)


def stateless(policy, behaviour=(0.2,) * 5, **options):
    checkpoint = random_checkpoint(items=5, scale=0, **options)
    checkpoint.model.policy.set_biases(np.log(policy))
    checkpoint.model.behaviour.set_biases(np.log(behaviour))
    return checkpoint


def test_ranks_targets_and_metrics_by_hand(ingest):
    logs = log_frame(
        ("u", "i0", 1, 1, "a"),
        ("u", "i2", 1, 0, "b"),
        ("u", "i0", 2, 0, "a"),
        ("u", "i2", 3, 3, "a"),
        ("u", "stranger", 4, 4, "a"),
        extra=["tab"],
    )
    holdout = Holdout.read(ingest(logs, "columns.context=tab"), "train", 100)
    # The model takes another context than these logs have.
    checkpoint = stateless([16, 6, 2, 1, 0.5], contexts={"device": ["a"]})
    policy = SlatePolicy.of_module(SlateModule.exact(checkpoint, SERVING), ["device"], 2, allow_repeats=False)
    replayed = replay(policy, holdout)
    assert replayed.rank.tolist() == [0, 2, NOT_RETRIEVED, 1, NOT_RETRIEVED]
    # Half of the slate is the best item, and the other half is shared by the next two.
    np.testing.assert_allclose(replayed.target, [1 / 2, 2 / 8 / 2, 0, 2 / 3 / 2, 0], rtol=1e-5)
    np.testing.assert_allclose(replayed.places[:3], [[0, 1], [1.75, 2], [0, 0]], rtol=1e-5)
    assert replayed.slates[holdout.states, 0].tolist() == [0, 0, 1, 1, 1]
    assert replayed.exposure[0] == pytest.approx(2 / 5 / 2)
    assert measure_ranking(replayed, holdout.rewards, 2).model_dump() == pytest.approx(
        {
            "recall": 2 / 3,
            "ndcg": (1 + 1 / np.log2(3)) / 3,
            "weighted_recall": 4 / 8,
            "coverage": 4 / 5,
            "long_tail_share": 4 / 5,
        }
    )
    # With i0 blocked, the baseline shows i1 and i2.
    baseline = replay(
        popularity_policy(checkpoint, replayed, np.arange(1, 5, dtype=np.int32), False), holdout
    )
    assert baseline.target.tolist() == [0, 0.5, 0, 0.5, 0]


def test_recent_impressions_count_for_up_to_half():
    times = np.repeat([0, 100 * 3_600_000], [900_000, 100_000])
    weights = recency_weights(times, half_life_hours=1)
    assert weights[0] == pytest.approx(1)
    assert (weights - 1).sum() / weights.sum() == pytest.approx(0.5, abs=0.01)
    assert np.ptp(recency_weights(times, half_life_hours=None)) == 0


def skewed_logs():
    """i0 is shown most and earns most in all, but i4 earns most each time that it is shown."""
    random = np.random.default_rng(0)
    items = random.choice(5, 6000, p=[0.8, 0.05, 0.05, 0.05, 0.05])
    rewards = random.random(6000) < np.array([0.3, 0.1, 0.1, 0.1, 0.9])[items]
    ids = [f"i{item}" for item in items]
    return pd.DataFrame({"user_id": range(6000), "item_id": ids, "timestamp": 1, "reward": rewards * 1})


@pytest.mark.parametrize(("correction", "prefers_leaving"), [("top_k", True), ("none", False)])
def test_early_stopping_goes_by_reward_when_correcting_and_by_agreement_when_not(
    ingest, correction, prefers_leaving
):
    """A held-out log measures agreement with the old policy, so that cannot judge a corrected one."""
    checkpoint = stateless([9, 3, 2, 1, 4], [16, 1, 1, 1, 1], loss=LossSettings(correction=correction))
    validator = make_validator(checkpoint, ingest(skewed_logs(), "split.holdout=0.9"), SERVING)
    assert validator.judge()[1] == "better"
    checkpoint.model.policy.set_biases(np.log([4, 3, 2, 1, 9]))
    assert validator.judge()[1] == ("better" if prefers_leaving else "worse")


def test_calibration_tells_a_right_beta_from_a_wrong_one(ingest):
    logs = skewed_logs().assign(p=lambda logs: np.where(logs.item_id == "i0", 0.8, 0.05))
    holdout = Holdout.read(ingest(logs, "columns.propensity=p"), "train", 10_000)

    def calibration(behaviour):
        learned = LearnedBehaviour(stateless([1] * 5, behaviour), holdout)
        return learned.calibration(learned.read())

    right, wrong = calibration([16, 1, 1, 1, 1]), calibration([1, 16, 1, 1, 1])
    assert (right.error, wrong.error) == pytest.approx((0, 0.75), abs=0.02)
    assert (right.within_factor_two, wrong.within_factor_two) == pytest.approx((1, 0.15), abs=0.02)
    assert right.log_loss == pytest.approx(-0.8 * np.log(0.8) - 0.2 * np.log(0.05), abs=0.03)
