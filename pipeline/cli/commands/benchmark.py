"""`topk benchmark`"""

import dataclasses
import json
from pathlib import Path
from typing import Annotated

import typer

from ....common.progress import report_step
from ...output import check_writable, write_whole
from ..options import AsJson
from ..terminal import quietly


def benchmark(
    model: Annotated[
        str,
        typer.Argument(
            help="A workdir, a base path or a version; or a .npy or ann-benchmarks .hdf5 file.",
            show_default=False,
        ),
    ],
    queries: Annotated[str | None, typer.Option(help="A .npy file of queries.", show_default=False)] = None,
    top: Annotated[
        int | None,
        typer.Option(min=1, help="Items to retrieve.  [default: the model's M, or 200]", show_default=False),
    ] = None,
    output: Annotated[Path, typer.Option(help="The folder for the plot and the figures.")] = Path(
        "topk-benchmark"
    ),
    as_json: AsJson = False,
) -> None:
    """Compare retrieval indexes on a model's own embeddings: recall, speed, build time and memory."""
    results, plot = output / "retrieval.json", output / "retrieval.png"
    with quietly():
        report_step("start")
        from ....evaluation.benchmark.comparison import compare_indexes
        from ....evaluation.benchmark.indexes import INDEXES
        from ....evaluation.benchmark.workload import load_workload

        workload = load_workload(model, queries, top)
        check_writable(results)
        report_step("benchmark")
        comparison = compare_indexes(workload, INDEXES)
        comparison.plot().savefig(plot, dpi=130)
    figures = json.dumps(dataclasses.asdict(comparison), indent=2)
    write_whole(results, figures + "\n")
    print(figures if as_json else f"{comparison.title}\n\n{comparison.table()}\n\nPlot: {plot}")
