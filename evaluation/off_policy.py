"""A policy's estimated reward, with intervals, and whether the logs can support it."""

import numpy as np

from . import estimators
from .estimators import Ratio
from .holdout import Holdout
from .replay import Replay
from .results import Estimate, OffPolicy

MIN_USERS = 20
MIN_EFFECTIVE_SAMPLE = 30
MIN_EFFECTIVE_REWARDS = 5
# Right propensities and full support give a mean weight of 1.
MEAN_WEIGHT_RANGE = (0.5, 2.0)
HISTOGRAM_BINS = 30


def doubly_robust(replayed: Replay, holdout: Holdout, behaviour: np.ndarray) -> Ratio:
    weights = estimators.importance_weights(replayed.target, behaviour)
    predictions = estimators.predict_by_band(
        holdout.users, holdout.rewards, replayed.band, replayed.band_shares
    )
    return estimators.doubly_robust(holdout.users, weights, holdout.rewards, *predictions)


def estimate_reward(replayed: Replay, holdout: Holdout, behaviour: np.ndarray) -> OffPolicy:
    users, rewards = holdout.users, holdout.rewards
    weights = estimators.importance_weights(replayed.target, behaviour)
    logged = holdout.logged_behaviour > 0
    caveats = _caveats(users, weights, rewards)
    counts, edges = np.histogram(np.log10(weights[weights > 1e-6]), HISTOGRAM_BINS)
    return OffPolicy(
        behaviour="logged" if logged.all() else "mixed" if logged.any() else "learned",
        logged_reward=with_interval(Ratio.by_user(users, rewards)),
        ips=with_interval(estimators.ips(users, weights, rewards)),
        # A cap of √n lets the bias vanish as the logs grow. The training cap is far too low for a slate.
        capped_ips=with_interval(estimators.ips(users, weights, rewards, cap=np.sqrt(len(weights)))),
        snips=with_interval(estimators.self_normalised_ips(users, weights, rewards)),
        doubly_robust=with_interval(doubly_robust(replayed, holdout, behaviour)),
        effective_sample_size=estimators.effective_sample_size(weights),
        mean_weight=weights.mean(),
        supported=not caveats,
        doubts=caveats,
        weight_edges=(10**edges).tolist(),
        weight_counts=counts.tolist(),
    )


def with_interval(ratio: Ratio) -> Estimate:
    return Estimate.of(ratio.value, ratio.resampled())


def _caveats(users: np.ndarray, weights: np.ndarray, rewards: np.ndarray) -> list[str]:
    caveats = []
    if (count := users[-1] + 1) < MIN_USERS:
        caveats.append(f"Intervals need {MIN_USERS} users, and there are {count}.")
    if (size := estimators.effective_sample_size(weights)) < MIN_EFFECTIVE_SAMPLE:
        caveats.append(
            f"The logs rarely show what the model shows: the effective sample size is {size:.0f}, and "
            f"{MIN_EFFECTIVE_SAMPLE} is the least that is usable."
        )
    elif (size := estimators.effective_sample_size(weights * np.abs(rewards))) < MIN_EFFECTIVE_REWARDS:
        caveats.append(f"The estimate rests on about {size:.0f} rewarded impressions.")
    if not MEAN_WEIGHT_RANGE[0] <= weights.mean() <= MEAN_WEIGHT_RANGE[1]:
        caveats.append(
            f"The mean weight is {weights.mean():.2f} and should be near 1: the old recommender does not "
            "show much of what the model shows, or the propensities are wrong."
        )
    if rewards.all():
        caveats.append("Every impression has a reward, so the logs do not say what was shown and ignored.")
    return caveats
