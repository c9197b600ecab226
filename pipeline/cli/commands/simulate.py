"""`topk simulate`"""

import enum
import json
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ....common.progress import report_step
from ...output import check_writable, write_whole
from ..terminal import quietly

if TYPE_CHECKING:
    from ....simulation.findings import Finding

# The defaults were chosen in worlds of lower seeds.
FIRST_LOOP_SEED = 600


class Experiment(str, enum.Enum):
    PAPER = "paper"
    CORRECTIONS = "corrections"
    EXPLORATION = "exploration"
    LONG_TERM = "long-term"
    ESTIMATORS = "estimators"
    LOOP = "loop"


class World(str, enum.Enum):
    STEADY = "steady"
    NEWS = "news"
    STEADY_ALONE = "steady-alone"
    NEWS_ALONE = "news-alone"
    NEWS_ALONE_LARGE = "news-alone-large"


def simulate(
    experiments: Annotated[
        list[Experiment] | None, typer.Argument(help="[default: paper]", show_default=False)
    ] = None,
    output: Annotated[Path, typer.Option(help="The folder for plots and raw results.")] = Path(
        "topk-simulation"
    ),
    seeds: Annotated[
        int | None,
        typer.Option(
            min=1, help="How many worlds to draw.  [default: 4, and 1 for `loop`]", show_default=False
        ),
    ] = None,
    rounds: Annotated[int, typer.Option(min=1, max=100, help="The days of `loop`.")] = 10,
    world: Annotated[
        list[World] | None, typer.Option(help="For `loop`.  [default: steady and news]", show_default=False)
    ] = None,
) -> None:
    """Run experiments where the truth is known. All but `paper` take minutes, and `loop` half an hour."""
    for experiment in experiments or [Experiment.PAPER]:
        results, plot = (output / f"{experiment.value}.{suffix}" for suffix in ("json", "png"))
        check_writable(results)
        with quietly(), tempfile.TemporaryDirectory(prefix="topk-") as scratch:
            report_step("simulate")
            if experiment is Experiment.LOOP:
                finding = _loop(world or [World.STEADY, World.NEWS], rounds, seeds or 1, scratch)
            else:
                finding = _run(experiment, seeds or 4, scratch)
            finding.plot().savefig(plot, dpi=130)
        write_whole(results, json.dumps(vars(finding), indent=2) + "\n")
        print(f"{finding.table()}\n\nPlot: {plot}\n", flush=True)
    if not experiments:
        print("Next: topk simulate corrections exploration long-term estimators loop")


def _loop(worlds: list[World], rounds: int, seeds: int, scratch: str) -> "Finding":
    from ....simulation.loop import LOOPS
    from ...simulated import run_loop

    loops = {world.value: replace(LOOPS[world.value], rounds=rounds) for world in worlds}
    return run_loop(loops, range(FIRST_LOOP_SEED, FIRST_LOOP_SEED + seeds), scratch)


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
