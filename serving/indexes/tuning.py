"""Measures an index against exact search, and finds its cheapest settings that are good enough."""

from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np
import tensorflow as tf

from ...models.blocks import view_of
from .index import BlockwiseIndex, best_of_blocks
from .report import IndexReport

TUNING_QUERIES = 500
# Standard errors. Other users' states are another sample, so this covers the noise of both.
MARGIN = 3.0


class GroundTruth:
    """The exact answers for a sample of real queries."""

    def __init__(self, vectors: np.ndarray | tf.Tensor, queries: np.ndarray, count: int) -> None:
        self.table = tf.convert_to_tensor(vectors)
        """A variable that starts from it shares its memory."""
        self.vectors, self.queries, self.count = view_of(self.table), queries, min(count, len(vectors))
        log_sums = []

        def blocks() -> Iterator[tf.Tensor]:
            for scores in BlockwiseIndex(self.table, np.arange(len(vectors))).scores(queries):
                log_sums.append(tf.reduce_logsumexp(scores, 1, True))
                yield scores

        self._best_scores, self.best = (part.numpy() for part in best_of_blocks(blocks(), self.count))
        self._log_normaliser = tf.reduce_logsumexp(log_sums, 0).numpy()

    def recall(self, scores: np.ndarray) -> float:
        """By score, since an item that ties with the M-th best is as good as it."""
        return share_as_good(scores, self._best_scores)

    def sure_recall(self, scores: np.ndarray) -> float:
        return surely_reached(_is_as_good(scores, self._best_scores).sum(axis=1) / self.count)

    def report(
        self,
        kind: Literal["exact", "partitioned", "scann"],
        settings: dict[str, int],
        scores: np.ndarray | None,
    ) -> IndexReport:
        scores = self._best_scores if scores is None else scores
        return IndexReport(
            kind=kind,
            settings=settings,
            recall=self.recall(scores),
            mass=self._mass(scores),
            exact_mass=self._mass(self._best_scores),
        )

    def _mass(self, scores: np.ndarray) -> float:
        return min(1.0, float(np.nansum(np.exp(scores - self._log_normaliser), axis=1).mean()))


def share_as_good(scores: np.ndarray, exact_scores: np.ndarray) -> float:
    """Recall, from the scores [queries, M] of the retrieved and the exact best. Padding is not finite."""
    wanted = np.isfinite(exact_scores).sum()
    return float(_is_as_good(scores, exact_scores).sum() / wanted) if wanted else 1.0


def _is_as_good(scores: np.ndarray, exact_scores: np.ndarray) -> np.ndarray:
    worst = np.where(np.isfinite(exact_scores), exact_scores, np.inf).min(axis=1, keepdims=True)
    return scores >= worst - 1e-5 * (1 + np.abs(worst))


def surely_reached(recalls: np.ndarray) -> float:
    """The recall to count on for other queries, from that of each query in a sample."""
    return float(recalls.mean() - MARGIN * recalls.std() / np.sqrt(len(recalls)))


def fewest_sufficient(recall_with: Callable[[int], float], most: int, target: float) -> int | None:
    """The smallest effort from 1 to `most` that reaches the target, for a recall that grows with effort."""
    failing, passing = 0, 1
    while recall_with(passing) < target:
        if passing == most:
            return None
        failing, passing = passing, min(2 * passing, most)
    while passing - failing > 1:
        middle = (failing + passing) // 2
        failing, passing = (failing, middle) if recall_with(middle) >= target else (middle, passing)
    return passing
