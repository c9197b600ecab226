"""Builds and times the indexes, and shows the result."""

import time
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure

from ...common.progress import report_progress
from ...serving.indexes.tuning import GroundTruth
from ..report.charts import new_figure
from ..report.tables import markdown_table
from .indexes import Builder, Search
from .workload import Workload

WARM_UP_QUERIES = 10


@dataclass(frozen=True)
class Point:
    index: str
    effort: str
    recall: float
    queries_a_second: float
    p50_ms: float
    p99_ms: float
    build_seconds: float
    megabytes: float


@dataclass(frozen=True)
class IndexComparison:
    items: int
    dimensions: int
    top: int
    queries: int
    points: list[Point]

    @property
    def title(self) -> str:
        return (
            f"Top {self.top:,} of {self.items:,} × {self.dimensions}, {self.queries:,} queries one at a time"
        )

    def table(self) -> str:
        rows = [["Index", "Effort", "Recall", "Queries/s", "p50 ms", "p99 ms", "Build s", "Memory MB"]]
        for point in self.points:
            speed = f"{point.queries_a_second:,.0f}", f"{point.p50_ms:.2f}", f"{point.p99_ms:.2f}"
            cost = f"{point.build_seconds:.1f}", f"{point.megabytes:,.1f}"
            rows.append([point.index, point.effort, f"{point.recall:.3f}", *speed, *cost])
        return markdown_table(rows)

    def plot(self) -> Figure:
        figure, (axes,) = new_figure(7, 4.2)
        for name in dict.fromkeys(point.index for point in self.points):
            curve = [(point.recall, point.queries_a_second) for point in self.points if point.index == name]
            axes.plot(*zip(*curve, strict=True), "o-", markersize=4, label=name)
        axes.set(xlabel="Recall", ylabel="Queries a second", yscale="log")
        axes.set_title(self.title, fontsize=10)
        axes.grid(alpha=0.2)
        axes.legend(frameon=False, fontsize=9)
        return figure


def compare_indexes(workload: Workload, indexes: Mapping[str, Builder]) -> IndexComparison:
    vectors, queries = workload.vectors, workload.queries
    tuning, truth = (
        GroundTruth(vectors, each, workload.count) for each in (workload.tuning_queries, queries)
    )
    points = []
    for number, (name, build) in enumerate(indexes.items()):
        report_progress(name, number / len(indexes))
        started = time.perf_counter()
        built = build(tuning)
        cost = time.perf_counter() - started, built.size / 1e6
        for effort, search in built.searches.items():
            seconds, found = time_calls(search, [tf.constant(query[None]) for query in queries])
            scores = np.full((len(queries), workload.count), -np.inf)
            for row, (query, positions) in enumerate(zip(queries, found, strict=True)):
                distinct = np.unique(np.asarray(positions))
                distinct = distinct[distinct >= 0]
                scores[row, : len(distinct)] = vectors[distinct] @ query
            p50, p99 = np.quantile(1000 * seconds, [0.5, 0.99])
            points.append(Point(name, effort, truth.recall(scores), 1 / seconds.mean(), p50, p99, *cost))
    return IndexComparison(len(vectors), vectors.shape[1], workload.count, len(queries), points)


def time_calls(call: Search, inputs: list[tf.Tensor]) -> tuple[np.ndarray, list[object]]:
    """Each call's seconds and result."""
    for warm_up in inputs[:WARM_UP_QUERIES]:
        call(warm_up)
    clock, results = [time.perf_counter()], []
    for each in inputs:
        results.append(call(each))
        clock.append(time.perf_counter())
    return np.diff(clock), results
