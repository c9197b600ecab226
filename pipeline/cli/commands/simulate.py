"""`topk simulate`"""

import enum
import json
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ....common.progress import report_step
from ...output import check_writable, write_whole
from ..terminal import quietly

if TYPE_CHECKING:
    from ....simulation.findings import Finding


class Experiment(str, enum.Enum):
    PAPER = "paper"
    CORRECTIONS = "corrections"
    EXPLORATION = "exploration"
    LONG_TERM = "long-term"
    ESTIMATORS = "estimators"


def simulate(
    experiments: Annotated[
        list[Experiment] | None, typer.Argument(help="[default: paper]", show_default=False)
    ] = None,
    output: Annotated[Path, typer.Option(help="The folder for plots and raw results.")] = Path(
        "topk-simulation"
    ),
    seeds: Annotated[
        int, typer.Option(min=2, help="How many worlds each experiment but `paper` runs in.")
    ] = 4,
) -> None:
    """Run the paper's experiments where the truth is known. All but `paper` take minutes."""
    for experiment in experiments or [Experiment.PAPER]:
        results, plot = (output / f"{experiment.value}.{suffix}" for suffix in ("json", "png"))
        check_writable(results)
        with quietly(), tempfile.TemporaryDirectory(prefix="topk-") as scratch:
            report_step("simulate")
            finding = _run(experiment, seeds, scratch)
            finding.plot().savefig(plot, dpi=130)
        write_whole(results, json.dumps(vars(finding), indent=2) + "\n")
        print(f"{finding.table()}\n\nPlot: {plot}\n", flush=True)
    if not experiments:
        print("Next: topk simulate corrections exploration long-term estimators")


def _run(experiment: Experiment, seeds: int, scratch: str) -> "Finding":
    from ....simulation import bandits, estimation, live
    from ....simulation.lab import Lab

    if experiment is Experiment.PAPER:
        return bandits.paper_simulations()
    lab = Lab(scratch, seeds)
    if experiment is Experiment.ESTIMATORS:
        return estimation.estimators(lab)
    runs = {
        Experiment.CORRECTIONS: live.corrections,
        Experiment.EXPLORATION: live.exploration,
        Experiment.LONG_TERM: live.long_term,
    }
    return runs[experiment](lab)
