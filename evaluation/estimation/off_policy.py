"""The diagnostics of the importance weights, and whether the logs can support an estimate."""

import numpy as np

from ..results import OffPolicy
from . import estimators
from .assessment import Assessment
from .jackknife import ratio, with_interval

MIN_USERS = 20
MIN_EFFECTIVE_SAMPLE = 30
MIN_EFFECTIVE_REWARDS = 5
# Right propensities and full support give a mean weight of 1.
MEAN_WEIGHT_RANGE = (0.5, 2.0)
MIN_EVIDENCE = 0.5
HISTOGRAM_BINS = 30


def diagnose(assessment: Assessment) -> OffPolicy:
    holdout, folds, value = assessment.holdout, assessment.estimator.folds, assessment.values[0]
    weights, rewards = ratio(assessment.scorers[0].replayed.target, assessment.behaviour), holdout.rewards
    logged, used = holdout.logged_behaviour > 0, assessment.slots[0].weights
    caveats = doubts_of(assessment)
    counts, edges = np.histogram(np.log10(used[used > 1e-6], dtype=float).round(6), HISTOGRAM_BINS)
    return OffPolicy(
        behaviour="logged" if logged.all() else "mixed" if logged.any() else "learned",
        logged_reward=with_interval(folds.mean(rewards)),
        ips=with_interval(estimators.ips(folds, weights, rewards)),
        # A cap of √n lets the bias vanish as the logs grow. The training cap is far too low for a slate.
        capped_ips=with_interval(estimators.ips(folds, weights, rewards, cap=np.sqrt(len(weights)))),
        snips=with_interval(estimators.self_normalised_ips(folds, weights, rewards)),
        doubly_robust=value.estimate,
        effective_sample_size=estimators.effective_sample_size(used),
        mean_weight=used.mean(),
        supported=not caveats,
        doubts=caveats,
        weight_edges=(10**edges).tolist(),
        weight_counts=counts.tolist(),
    )


def doubts_of(assessment: Assessment) -> list[str]:
    """Why the logs cannot support an estimate, if they cannot."""
    users, rewards, weights = (
        assessment.holdout.users,
        assessment.holdout.rewards,
        assessment.slots[0].weights,
    )
    caveats = []
    if (evidence := assessment.values[0].evidence) < MIN_EVIDENCE:
        caveats.append(f"The logs show nothing like {1 - evidence:.0%} of the model's slots.")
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
