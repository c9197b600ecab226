from types import SimpleNamespace

import numpy as np
import pytest

from topk_reinforce.evaluation.estimation import estimators
from topk_reinforce.evaluation.estimation.estimate import Estimator, Logged, Slots
from topk_reinforce.evaluation.estimation.jackknife import Folds, standard_error, with_interval
from topk_reinforce.evaluation.estimation.off_policy import doubts_of
from topk_reinforce.evaluation.estimation.reward_model import RewardModel

FOLDS = Folds(np.array([0, 0, 1, 2]))
WEIGHTS = np.array([2.0, 0, 5, 1])
REWARDS = np.array([1.0, 7, 3, 0])


def test_each_textbook_estimator_by_hand():
    assert estimators.ips(FOLDS, WEIGHTS, REWARDS).tolist() == [(2 + 15) / 4, 15 / 2, 2 / 3, 17 / 3]
    assert estimators.ips(FOLDS, WEIGHTS, REWARDS, cap=3)[0] == (2 + 9) / 4
    assert estimators.self_normalised_ips(FOLDS, WEIGHTS, REWARDS)[0] == (2 + 15) / 8
    assert estimators.effective_sample_size(WEIGHTS) == 8**2 / 30


def test_no_overlap_gives_zeros_and_not_nan():
    assert with_interval(estimators.self_normalised_ips(FOLDS, 0 * WEIGHTS, REWARDS)).high == 0
    assert estimators.effective_sample_size(0 * WEIGHTS) == 0


def test_the_jackknife_gives_the_standard_error_of_a_mean():
    values = np.random.default_rng(0).normal(size=30)
    assert standard_error(Folds(np.arange(30)).mean(values)) == pytest.approx(values.std(ddof=1) / 30**0.5)


def test_a_fold_is_predicted_as_if_it_had_not_been_seen():
    random = np.random.default_rng(0)
    users, features = np.arange(5).repeat(400), np.column_stack([np.ones(2000), random.normal(size=2000)])
    rewards = 1.0 * random.poisson(np.exp(features @ [-1, 0.5] + 0.4 * (users == 0)))
    model, without = (
        RewardModel.fit(features[rows], rewards[rows], Folds(users[rows])) for rows in (users >= 0, users > 0)
    )
    np.testing.assert_allclose(model.weights[:, 1], without.weights[:, 0], atol=0.01)
    assert model.weights[0, 0] > model.weights[0, 1] + 0.05


BEHAVIOUR, TARGET = np.array([0.6, 0.3, 0.1]), np.array([0.1, 0.2, 0.7])
USERS = np.arange(200).repeat(30)


def bandit(random, means, knows_items=True, has_weights=True, is_logged=True, evidence=1.0, unit=1.0):
    items = random.choice(3, len(USERS), p=BEHAVIOUR)
    # Users differ greatly, so intervals over impressions would be far too narrow.
    chances = np.abs(means)[items] * random.choice([0.3, 1.7], 200)[USERS]
    rewards = unit * np.sign(means)[items] * (random.random(len(USERS)) < chances)
    features = np.column_stack([np.ones(3), np.eye(3)[:, 1:] * knows_items])
    logged = Logged(USERS, rewards, features[items], np.full(len(USERS), is_logged))
    weights = (TARGET / BEHAVIOUR)[items] if has_weights else np.ones(len(USERS))
    anchors = np.arange(0, len(USERS), 30).repeat(3)
    slots = Slots(anchors, np.tile(TARGET, 200), np.tile(features, (200, 1)), np.full(600, evidence), weights)
    return Estimator(logged).value(slots).estimate


@pytest.mark.parametrize(
    ("means", "options"),
    [
        ([0.1, 0.2, 0.4], {}),
        ([0.1, 0.2, 0.4], {"has_weights": False, "is_logged": False}),
        ([0.25, 0.3, 0.32], {"knows_items": False}),
        ([-0.3, -0.2, 0.4], {}),
    ],
    ids=["both right", "wrong weights", "wrong reward model", "costs"],
)
def test_the_interval_holds_the_truth_if_the_weights_or_the_reward_model_are_right(means, options):
    random, truth = np.random.default_rng(0), TARGET @ means
    found = [bandit(random, np.array(means), **options) for _ in range(40)]
    assert np.mean([estimate.value for estimate in found]) == pytest.approx(truth, rel=0.04)
    assert np.mean([estimate.low <= truth <= estimate.high for estimate in found]) >= 0.9
    assert np.mean([estimate.low for estimate in found]) > 0.65 * truth


def test_a_learned_beta_and_a_gap_widen_the_interval_and_the_unit_changes_nothing():
    def estimate(**options):
        return bandit(np.random.default_rng(0), np.array([0.1, 0.2, 0.4]), **options)

    logged, learned, blind = estimate(), estimate(is_logged=False), estimate(evidence=0.0)
    assert learned.low < 0.92 * logged.low and learned.high > 1.08 * logged.high
    assert blind.low == 0 and blind.value < 0.6 * logged.value and blind.high > logged.value
    assert estimate(unit=1e4).low == pytest.approx(1e4 * logged.low)


@pytest.mark.parametrize(
    ("users", "weights", "rewards", "doubt"),
    [
        (100, [1.0], [0, 1], None),
        (5, [1.0], [0, 1], "Intervals need 20 users"),
        (100, [100.0] + [0] * 99, [0, 1], "effective sample size is 10"),
        (100, [1.0], [1] + [0] * 499, "about 2 rewarded"),
        (100, [0.2], [0, 1], "mean weight is 0.20"),
        (100, [1.0], [1], "Every impression has a reward"),
    ],
)
def test_logs_that_cannot_support_an_estimate_say_why(users, weights, rewards, doubt):
    assessment = SimpleNamespace(
        holdout=SimpleNamespace(
            users=np.arange(users).repeat(1000 // users), rewards=np.resize(rewards, 1000)
        ),
        slots=[SimpleNamespace(weights=np.resize(weights, 1000))],
        values=[SimpleNamespace(evidence=1.0)],
    )
    doubts = doubts_of(assessment)
    assert [doubt in text for text in doubts] == ([True] if doubt else [])
