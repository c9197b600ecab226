"""What a gain from each item changes in its user's later rewards, beyond what would have followed anyway.

A sum of later rewards is mostly noise, so it is taken apart: whether the user goes on, for how many pages,
and what those pages earn, in this visit and in later ones. Each part is set against the value of the state,
and is trusted only as far as items are seen to differ in it.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..blocks import row_blocks
from ..data.trajectory import VISIT_GAP_MS
from .impressions import Sample

# How many standard errors are taken off an estimate before it counts.
DOUBT = 3.0
# A reward is wanted, so the usual gain keeps this share of its worth, however much of a visit it uses up.
LEAST_USUAL_WORTH = 0.25
TAIL, PERIODS = 0.995, 32

Outcome = tuple[np.ndarray, np.ndarray, float, bool]
"""Each page's, the pages that have one, the reward that a unit stands for, and whether tastes decide it."""


def item_consequences(
    sample: Sample, audiences: np.ndarray, horizon_ms: float, discounted: bool, lift: float
) -> np.ndarray:
    """`audiences` [items, any] say whom each item was shown to.

    `lift` is how many times as much the policy's pages earn as the logs' did. If the returns are
    `discounted`, they say what counts.
    """
    (first,) = np.nonzero(np.diff(sample.pages, prepend=-1))
    users, times = sample.users[first], sample.times[first]
    rewards, gains = (np.bincount(sample.pages, values) for values in (sample.rewards, sample.gains))
    gaps = np.where(np.diff(users, prepend=-1), np.inf, np.abs(np.diff(times, prepend=0)))
    visits, clock = np.cumsum(gaps > VISIT_GAP_MS), np.cumsum(np.minimum(gaps, horizon_ms + 1))
    features = _state_features(users, visits, times, rewards, gains, horizon_ms)
    periods = np.searchsorted(np.quantile(times, np.arange(1, PERIODS) / PERIODS), times)
    outcomes = _outcomes(visits, np.searchsorted(clock, clock + horizon_ms, "right"), rewards, gains, lift)
    if discounted:
        later = np.bincount(sample.pages, (sample.returns - sample.rewards) * sample.gains) / gains.clip(
            min=1
        )
        outcomes = iter([(later, gains > 0, 1.0, False)])
    gained, ignored = (_Votes(sample, rows, len(audiences)) for rows in (sample.gains, sample.rewards == 0))
    found, usual, variance = np.zeros(len(audiences)), 0.0, 0.0
    for outcome, has_one, worth, is_of_tastes in outcomes:
        if has_one.sum() <= features.shape[1]:
            continue
        outcome = outcome.clip(*np.quantile(outcome[has_one], [1 - TAIL, TAIL]))
        # Traffic comes and goes, and an item is not credited with when it was shown.
        for values in (outcome, *features.T):
            values -= (np.bincount(periods, values * has_one) / np.bincount(periods, has_one).clip(min=1))[
                periods
            ]
        blocks = (
            np.column_stack([features[rows], outcome[rows]]) * has_one[rows, None]
            for rows in row_blocks(len(outcome))
        )
        products = sum((block.T @ block for block in blocks), np.eye(features.shape[1] + 1))
        inverse = np.linalg.inv(products[:-1, :-1])
        weights = (inverse @ products[:-1, -1]).astype(np.float32)
        surplus, value = outcome - features @ weights, features[:, :-1] @ weights[:-1]
        usual += worth * weights[-1]
        variance += worth**2 * surplus[has_one].var() * inverse[-1, -1]
        # An item is not credited with its audience: who reacts to it, or what follows when it is ignored.
        audience = [gained.effects(value, has_one), ignored.effects(surplus, has_one)]
        found += worth * gained.effects(surplus, has_one, audience + [audiences] * is_of_tastes)
    # A gain is itself the sign of a keen user, so logs can show what gains use up, but not what they bring.
    usual = min(usual + DOUBT * variance**0.5, 0) * (not discounted)
    return (found + max(usual, (LEAST_USUAL_WORTH - 1) * sample.rewards[sample.gains].mean())).astype("f4")


def _outcomes(
    visits: np.ndarray, horizons: np.ndarray, rewards: np.ndarray, gains: np.ndarray, lift: float
) -> Iterator[Outcome]:
    so_far, visit_ends = np.append(0, np.cumsum(rewards)), np.searchsorted(visits, visits, "right")
    visit_ends, page_worth = np.minimum(visit_ends, horizons), lift * max(rewards.mean(), 0)
    for start, end in ((np.arange(1, len(visits) + 1), visit_ends), (visit_ends, horizons)):
        pages, goes_on = end - start, end > start
        share, usual = (np.average(values, weights=gains) for values in (goes_on, pages))
        yield goes_on * 1.0, pages >= 0, page_worth * usual / (share or 1), False
        yield pages * 1.0, goes_on, page_worth * share, False
        yield (so_far[end] - so_far[start]) / pages.clip(min=1), goes_on, usual, True


def _state_features(
    users: np.ndarray,
    visits: np.ndarray,
    times: np.ndarray,
    rewards: np.ndarray,
    gains: np.ndarray,
    horizon: float,
) -> np.ndarray:
    """[pages, any] What the value of a state is a line of: the past alone, and how much log is left.

    The page's own gains come last.
    """
    totals = np.cumsum(rewards) - rewards

    def columns() -> Iterator[np.ndarray]:
        for span in (visits, users):
            start = np.searchsorted(span, span)
            pages, earned = np.arange(len(span)) - start, (totals - totals[start]).clip(min=0)
            yield from (pages, earned, np.log1p(pages), np.log1p(earned))
            yield (earned + rewards.mean()) / (pages + 1)
        left, age = np.minimum(times.max() - times, horizon), times - times.min()
        yield from (left, np.log1p(left / VISIT_GAP_MS), left * (pages + 1) / (age + age.mean() + 1))

    capped = (x.clip(max=np.quantile(x, TAIL)) for x in columns())
    return np.array([*(((x - x.mean()) / (x.std() + 1e-9)).astype("f4") for x in capped), gains], "f4").T


class _Votes:
    """Some of the impressions. Those of one user and item make one vote, as they share their outcomes."""

    def __init__(self, sample: Sample, rows: np.ndarray, items: int) -> None:
        keys, self._vote = np.unique(
            sample.users[rows] * np.int64(items) + sample.items[rows], return_inverse=True
        )
        self._pages, self._items, self._count = sample.pages[rows], keys % items, items

    def effects(
        self, values: np.ndarray, has_one: np.ndarray, covariates: Sequence[np.ndarray] = ()
    ) -> np.ndarray:
        """Each item's random effect on the pages' `values`, beyond what its `covariates` explain."""
        sums, sizes = (
            np.bincount(self._vote, x[self._pages], len(self._items)) for x in (values * has_one, has_one)
        )
        items, votes = self._items[sizes > 0], sums[sizes > 0] / sizes[sizes > 0]
        # The covariates are the items' own, so a fit to the items' means is the fit to their votes.
        voted, item, counts = np.unique(items, return_inverse=True, return_counts=True)
        design, roots = (
            np.column_stack([np.ones(len(voted)), *(each[voted] for each in covariates)]),
            np.sqrt(counts),
        )
        slopes = np.linalg.lstsq(design * roots[:, None], np.bincount(item, votes) / roots, rcond=None)[0]
        votes = votes - (design @ slopes)[item]
        counts, sums, squares = (np.bincount(items, x, self._count) for x in (None, votes, votes**2))
        # The mean product of two users' votes on one item, which is the variance between items.
        pairs, noise = (counts - 1).clip(min=0), squares.sum() / max(len(votes), 1)
        products = ((sums**2 - squares) / counts.clip(min=1)).sum()
        error = np.sqrt(2 * (pairs / counts.clip(min=1) * (squares / counts.clip(min=1)) ** 2).sum())
        between = min(max(products - DOUBT * error, 0) / max(pairs.sum(), 1), noise)
        return between * sums / ((counts - 1) * between + noise + 1e-12)
