"""Retrieval, on the embeddings and states of the model that `whole` trained."""

import itertools
import sys
from dataclasses import replace

from harness import DOCS, ITEMS, save
from rivals import RIVALS
from whole import workdir_of

from topk_reinforce.evaluation.benchmark.comparison import IndexComparison, Point, compare_indexes
from topk_reinforce.evaluation.benchmark.indexes import INDEXES
from topk_reinforce.evaluation.benchmark.workload import load_workload

TARGET_RECALL = 0.95


def is_beaten(point: Point, others: list[Point]) -> bool:
    """By another setting of its index, in both recall and speed."""
    return any(
        other.index == point.index
        and other.recall >= point.recall
        and other.queries_a_second > point.queries_a_second
        for other in others
    )


def summary(comparison: IndexComparison) -> str:
    """Each index at its fastest that reaches the target, or else at its best recall, and ours as tuned."""

    def merit(point: Point) -> tuple[float, float]:
        return min(point.recall, TARGET_RECALL), point.queries_a_second

    best = [
        max(each, key=merit) for _, each in itertools.groupby(comparison.points, lambda point: point.index)
    ]
    shown = [point for point in comparison.points if point in best or point.effort.endswith("tuned")]
    return f"{comparison.title}:\n\n{replace(comparison, points=shown).table()}"


def main() -> None:
    if not workdir_of(ITEMS).exists():
        sys.exit("Run the part `whole` first: it trains the models.")
    large = compare_indexes(load_workload(str(workdir_of(ITEMS))), INDEXES | RIVALS)
    save("retrieval", summary(large))
    frontier = [point for point in large.points if not is_beaten(point, large.points)]
    frontier.sort(key=lambda point: point.recall)
    replace(large, points=frontier).plot().savefig(DOCS / "images/retrieval.png", dpi=110)


if __name__ == "__main__":
    main()
