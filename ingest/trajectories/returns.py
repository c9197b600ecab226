"""Discounted returns over a horizon, completed where the log ends too soon to show them."""

import itertools

import numpy as np

from ..settings import TrajectorySettings
from .timeline import Timeline, run_starts

MICROSECONDS_AN_HOUR = 3_600_000_000
# Shares of the horizon at which later reward is measured. They crowd near zero, where most of it comes.
LAG_SHARES = np.concatenate([[0.0], np.geomspace(1e-4, 1.0, 28)])


class Returns:
    """R = r + Σⱼ γʲ rⱼ, where rⱼ is the reward of the user's j-th later rewarded page in the horizon.

    Items of one page do not count each other: none of them is a result of showing another.
    `log_end` is, for each impression, the last time that its return may look at.
    """

    def __init__(self, timeline: Timeline, log_end: np.ndarray, settings: TrajectorySettings) -> None:
        self._reward = timeline.reward
        self._discount = settings.discount or 0.0
        self._lags = (LAG_SHARES * settings.horizon * MICROSECONDS_AN_HOUR).astype(np.int64)
        (self._rewarded,) = np.nonzero(timeline.reward)
        user, time = timeline.user[self._rewarded], timeline.page_time[self._rewarded]
        starts = run_starts(user, time)
        self._page = np.cumsum(starts) - 1
        self._page_reward = np.bincount(self._page, timeline.reward[self._rewarded])
        self._time = time[starts]
        self._observed = log_end[self._rewarded][starts] - self._time
        self._times, self._time_rank = np.unique(self._time, return_inverse=True)
        self._end_rank = np.searchsorted(self._times, self._time + self._observed, "right")
        self._user_origin = user[starts] * len(self._times)
        self._moment = self._user_origin + self._time_rank

    def reward_by_lag(self, counted: np.ndarray) -> np.ndarray:
        """[2, lags] The later reward that came in each step of lag, and the impressions that could see it.

        One whose log ends inside a step counts in part. These are sums over the `counted` impressions,
        to be added across buckets and given to `completed`.
        """
        impressions = np.bincount(self._page, counted[self._rewarded])
        totals = np.zeros((2, len(self._lags)))
        before = np.zeros(len(self._time))
        for step, (shorter, lag) in enumerate(itertools.pairwise(self._lags), 1):
            later = self._later_reward(lag)
            watched = np.clip((self._observed - shorter) / max(lag - shorter, 1), 0, 1)
            totals[:, step] = impressions @ (later - before), impressions @ watched
            before = later
        return totals

    def completed(self, reward_by_lag: np.ndarray) -> np.ndarray:
        """Each impression's return. The part of a horizon past the log's end counts at its mean."""
        arrived, watched = reward_by_lag
        expected = np.cumsum(arrived / np.maximum(watched, 1))
        horizon = self._lags[-1]
        observed = np.minimum(self._observed, horizon)
        later = self._later_reward(horizon) + expected[-1] - np.interp(observed, self._lags, expected)
        returns = self._reward.copy()
        returns[self._rewarded] += later[self._page]
        return returns

    def _later_reward(self, lag: int) -> np.ndarray:
        """Within `lag` of each page, as far as its log goes."""
        if not self._discount:
            return np.zeros(len(self._time))
        past_rank = np.searchsorted(self._times, self._times + lag, "right")[self._time_rank]
        past_rank = np.minimum(past_rank, self._end_rank)
        past_page = np.searchsorted(self._moment, self._user_origin + past_rank)
        counts = past_page - np.arange(len(past_page)) - 1
        return discounted_sums(self._page_reward, counts, self._discount)


def discounted_sums(values: np.ndarray, counts: np.ndarray, discount: float) -> np.ndarray:
    """Σ discountʲ · values[i + j] for j from 1 to counts[i].

    It adds blocks of doubling length. A difference of running sums would be quicker, but one user's
    large rewards would then round away the next user's small ones.
    """
    totals = np.zeros(len(values))
    blocks = values.astype(np.float64)
    span = 1
    while span <= counts.max(initial=0):
        (rows,) = np.nonzero(counts & span)
        offsets = 1 + (counts[rows] & (span - 1))
        totals[rows] += discount**offsets * blocks[rows + offsets]
        blocks[:-span] += discount**span * blocks[span:]
        span *= 2
    return totals
