"""How well a ranking agrees with the logs, and how widely it ranges over the catalogue."""

import numpy as np
import tensorflow as tf

from ..models.checkpoint import Checkpoint
from ..models.tracing import traced
from ..serving.export.candidates import best_allowed, excluded_rows
from ..serving.export.request import Request, request_spec
from ..serving.indexes.index import Hits, Index
from .replay import Replay, SlatePolicy
from .results import PopularityCurve, Ranking

HEAD_SHARE = 0.2
CURVE_POINTS = 100
# With fewer recent impressions than this, they count for less.
RECENT_IMPRESSIONS = 1000


def discounted_gain(rank: np.ndarray, k: int) -> np.ndarray:
    """NDCG@k of each impression, whose logged item is the one relevant item."""
    return np.where(rank < k, 1 / np.log2(rank + 2.0), 0.0)


def recency_weights(times: np.ndarray, half_life_hours: float | None) -> np.ndarray:
    """Up to half of all weight goes to the recent impressions.

    A model follows the trends at the end of its logs. Judged evenly, yesterday's would beat today's.
    """
    freshness = np.exp2(
        np.minimum(times - np.quantile(times, 0.999, method="higher"), 0)
        / 3.6e6
        / (half_life_hours or np.inf)
    )
    return 1 + len(times) * freshness / (freshness.sum() + RECENT_IMPRESSIONS)


def measure_ranking(replayed: Replay, rewards: np.ndarray, k: int) -> Ranking:
    """Over the impressions with a positive reward. Items are in order of logged popularity."""
    rank, rewards = replayed.rank[rewards > 0], rewards[rewards > 0]
    count = max(len(rank), 1)
    return Ranking(
        recall=(rank < k).sum() / count,
        ndcg=discounted_gain(rank, k).sum() / count,
        weighted_recall=rewards[rank < k].sum() / (rewards.sum() or 1),
        coverage=replayed.in_top_k.mean(),
        long_tail_share=replayed.exposure[int(np.ceil(HEAD_SHARE * len(replayed.exposure))) :].sum(),
    )


def popularity_curve(replayed: Replay, item_counts: np.ndarray) -> PopularityCurve:
    ranks = np.unique(np.geomspace(1, len(item_counts), CURVE_POINTS).round().astype(int))
    return PopularityCurve(
        ranks=ranks.tolist(),
        logged=(np.cumsum(item_counts)[ranks - 1] / item_counts.sum()).tolist(),
        model=np.cumsum(replayed.exposure)[ranks - 1].tolist(),
    )


class _FixedRanking(Index):
    def __init__(self, scores: np.ndarray) -> None:
        super().__init__()
        self.size = len(scores)
        self._ranking = [tf.Variable(part) for part in tf.math.top_k(scores, self.size)]

    def search(self, queries: tf.Tensor, count: tf.Tensor) -> Hits:
        scores, positions = (tf.tile(part[None, :count], [tf.shape(queries)[0], 1]) for part in self._ranking)
        return scores, positions


def popularity_policy(
    checkpoint: Checkpoint, like: Replay, indexed_rows: np.ndarray, allow_repeats: bool
) -> SlatePolicy:
    """The K items that earned most in training, under the same exclusions as the model."""
    rewards = checkpoint.vocabulary.items["reward"].to_numpy()[indexed_rows].astype(np.float32)
    index, rows = _FixedRanking(rewards), tf.Variable(indexed_rows)

    def distribution(request: Request) -> dict[str, tf.Tensor]:
        excluded = excluded_rows(request, checkpoint.lookup, checkpoint.lookup.items(request.history))
        scores, best = best_allowed(index, rows, tf.ones([tf.size(request.k), 1]), excluded, request.k)
        return {"rows": best, "scores": scores, "inclusion": tf.cast(best >= 0, tf.float64)}

    return SlatePolicy(traced(distribution, [request_spec(0)]), like.item_ids, [], like.k, allow_repeats)
