import numpy as np
import pytest

from topk_reinforce.evaluation import estimators
from topk_reinforce.evaluation.off_policy import _caveats, with_interval

USERS = np.array([0, 0, 1, 2])
WEIGHTS = np.array([2.0, 0, 5, 1])
REWARDS = np.array([1.0, 7, 3, 0])


def test_each_estimator_by_hand():
    assert estimators.ips(USERS, WEIGHTS, REWARDS).value == (2 + 15) / 4
    assert estimators.ips(USERS, WEIGHTS, REWARDS, cap=3).value == (2 + 9) / 4
    assert estimators.self_normalised_ips(USERS, WEIGHTS, REWARDS).value == (2 + 15) / 8
    robust = estimators.doubly_robust(USERS, WEIGHTS, REWARDS, predicted=np.ones(4), direct=np.full(4, 1.5))
    assert robust.value == 1.5 + (0 + 0 + 5 * 2 - 1) / 4
    assert estimators.effective_sample_size(WEIGHTS) == 8**2 / 30


def test_no_overlap_gives_zeros_and_not_nan():
    weights = estimators.importance_weights(np.zeros(4), np.array([0.0, 0.1, 0.1, 0.1]))
    assert with_interval(estimators.self_normalised_ips(USERS, weights, REWARDS)).high == 0
    assert estimators.effective_sample_size(weights) == 0


def test_no_reward_predicts_itself():
    def predictions(rewards):
        return estimators.predict_by_band(USERS, rewards, np.array([0, 1, 0, 0]), np.full((4, 2), 0.5))[0]

    changed = predictions(REWARDS + np.array([0, 0, 100, 0]))
    assert changed[2] == predictions(REWARDS)[2]
    assert changed[0] > predictions(REWARDS)[0]


def test_estimates_are_unbiased_and_intervals_over_users_cover_the_truth(monkeypatch):
    monkeypatch.setattr(estimators, "RESAMPLES", 200)
    behaviour, target = np.array([0.6, 0.3, 0.1]), np.array([0.1, 0.2, 0.7])
    means, users = np.array([0.1, 0.2, 0.4]), np.arange(200).repeat(30)
    random, found = np.random.default_rng(0), []
    for _ in range(100):
        items = random.choice(3, len(users), p=behaviour)
        # Users differ greatly, so intervals over impressions would be far too narrow.
        rewards = 1.0 * (random.random(len(users)) < means[items] * random.choice([0, 2], 200)[users])
        weights = estimators.importance_weights(target[items], behaviour[items])
        model = estimators.predict_by_band(users, rewards, items, np.tile(target, (len(users), 1)))
        ratios = [
            estimators.ips(users, weights, rewards),
            estimators.self_normalised_ips(users, weights, rewards),
            estimators.doubly_robust(users, weights, rewards, *model),
            estimators.doubly_robust(users, np.ones(len(users)), rewards, *model),
        ]
        found.append([list(with_interval(ratio).model_dump().values()) for ratio in ratios])
    value, low, high = np.transpose(found, (2, 0, 1))
    truth = target @ means
    # The last has wrong weights, and is saved by its reward model.
    np.testing.assert_allclose(value.mean(axis=0), truth, rtol=0.05)
    assert (((low <= truth) & (truth <= high)).mean(axis=0)[:3] >= 0.9).all()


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
    doubts = _caveats(
        np.arange(users).repeat(1000 // users), np.resize(weights, 1000), np.resize(rewards, 1000)
    )
    assert [doubt in text for text in doubts] == ([True] if doubt else [])
