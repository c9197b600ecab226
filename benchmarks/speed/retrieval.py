"""Retrieval, on the embeddings and states of the model that `whole` trained."""

import itertools
import sys
from dataclasses import replace

from harness import COMPARISON, DOCS, ITEMS, save
from rivals import RIVALS
from whole import workdir_of

from topk_reinforce.evaluation.benchmark.comparison import Point, compare_indexes
from topk_reinforce.evaluation.benchmark.indexes import BRUTE_FORCE, INDEXES
from topk_reinforce.evaluation.benchmark.workload import load_workload

TARGET_RECALL = 0.95
WORKDIR = workdir_of(ITEMS)


def is_beaten(point: Point, others: list[Point]) -> bool:
    """By another setting of its index, in both recall and speed."""
    return any(
        other.index == point.index
        and other.recall >= point.recall
        and other.queries_a_second > point.queries_a_second
        for other in others
    )


def main() -> None:
    if not WORKDIR.exists():
        sys.exit("Run the part `whole` first: it trains the model.")
    comparison = compare_indexes(load_workload(str(WORKDIR)), INDEXES | RIVALS)
    points = comparison.points
    replace(comparison, points=[point for point in points if not is_beaten(point, points)]).plot().savefig(
        DOCS / "images/retrieval.png", dpi=110
    )

    def merit(point: Point) -> tuple[float, float]:
        return min(point.recall, TARGET_RECALL), point.queries_a_second

    best = {name: max(each, key=merit) for name, each in itertools.groupby(points, lambda point: point.index)}
    brute = best[BRUTE_FORCE].queries_a_second
    tuned = [point for point in points if point.effort.endswith("tuned")]
    rows = [
        [
            f"Retrieval, {point.index}, as tuned",
            f"{point.queries_a_second:,.0f}/s",
            f"{brute:,.0f}/s",
            f"{point.queries_a_second / brute:.1f}× as fast",
        ]
        for point in tuned
    ]
    shown = [point for point in points if point in tuned or point is best[point.index]]
    save("retrieval", [COMPARISON, *rows], f"{comparison.title}:", replace(comparison, points=shown).table())


if __name__ == "__main__":
    main()
