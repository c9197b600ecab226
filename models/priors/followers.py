"""Counts which item users gained from straight after which. A user counts once for each pair."""

import numpy as np

from ..layers.followers import BENDS, FollowerCounts, evidence
from .impressions import Sample

MOST_FOLLOWERS = 16


def count_followers(
    sample: Sample, items: int, per_showing: bool, earlier: FollowerCounts
) -> tuple[FollowerCounts, np.ndarray]:
    """The best pairs, and each impression's `evidence` from the other users alone.

    With `per_showing` a follower's chances are its showings after the leader, and otherwise all that was
    shown after it. `earlier` are the counts of rows that are no longer at hand.
    """
    starts, ends = sample.starts[sample.pages, -1], sample.ends[sample.pages]
    rows, lags = np.nonzero(np.arange((ends - starts).max()) < (ends - starts)[:, None])
    is_like = sample.signs[starts[rows] + lags] > 0
    rows, leaders = rows[is_like], sample.events[starts[rows] + lags][is_like].astype(np.int64)
    keys = np.append(
        leaders * items + sample.items[rows], earlier.leaders * np.int64(items) + earlier.followers
    )
    keys, pair = np.unique(keys, return_inverse=True)
    (pair, old), (leader, follower) = np.split(pair, [len(rows)]), np.divmod(keys, items)
    votes, vote = np.unique(sample.users[rows] * np.int64(len(keys)) + pair, return_inverse=True)
    own = np.bincount(vote, sample.gains[rows]) > 0
    observed, chances = (np.bincount(votes % len(keys), each, len(keys)) * 1.0 for each in (own, None))

    # How the follower does elsewhere, from a start of one gain at the usual rate.
    gains, shown = (np.bincount(sample.items, each, items)[follower] for each in (sample.gains, None))
    usual = sample.gains.mean()
    if not per_showing:
        chances, shown, usual = np.bincount(leader, chances)[leader], len(sample.items), usual / items
    by_chance = chances * ((gains - observed).clip(min=0) + 1) / ((shown - chances).clip(min=0) + 1 / usual)
    observed[old] += earlier.observed
    by_chance[old] += earlier.by_chance
    chances[old] += earlier.chances
    counts = FollowerCounts(
        *np.array([leader, follower], "i4"), *np.array([observed, by_chance, chances], "f4")
    )

    (best,) = np.nonzero(observed > by_chance + np.sqrt(by_chance))
    best = best[np.lexsort((-np.sum(evidence(counts.at(best)), axis=1), leader[best]))]
    best = best[np.arange(len(best)) - np.searchsorted(leader[best], leader[best]) < MOST_FOLLOWERS]
    found, is_kept = np.zeros((len(sample.items), BENDS), np.float32), np.isin(pair, best)
    pair, own = pair[is_kept], own[vote[is_kept]]
    np.add.at(found, rows[is_kept], evidence(counts.at(pair), own.astype(np.float32)))
    return counts.at(best), found
