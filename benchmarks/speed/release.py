"""`topk run` with the default settings, beside the last release, and what each one's model truly earns."""

import json
import shutil
import subprocess
import sys
import time

import pandas as pd
from harness import DATA, release_environment, save

from topk_reinforce import Recommender
from topk_reinforce.simulation.production import ProductionWorld, Service

SEED = 700
# About 400,000 impressions each.
SERVICES = {"Steady": Service(users=1800), "Old recommender blind": Service(users=1800, knowledge=0)}
COMMAND = [sys.executable, "-c", "from topk_reinforce.pipeline.cli import main; main()", "run"]


def measure(
    world: ProductionWorld, logs: pd.DataFrame, release: dict[str, str] | None
) -> tuple[dict[str, float], float]:
    """The seconds of each step, and the reward. Each is told all the columns that it has a use for."""
    workdir, file = DATA / "release-workdir", DATA / "release.csv"
    shutil.rmtree(workdir, ignore_errors=True)
    logs.to_csv(file, index=False)
    columns = [f"--set=columns.{name}={name}" for name in ("propensity", "position")]
    started = time.perf_counter()
    finished = subprocess.run(
        [*COMMAND, file, "--workdir", workdir, "--json", "--set=evaluation.gate=false", *columns],
        env=release,
        cwd=DATA,
        stdout=subprocess.PIPE,
        check=True,
    )
    total, result = time.perf_counter() - started, json.loads(finished.stdout)
    assert ("heavy_user_rows" in result) == (not release), "the wrong code was imported"
    seconds = {"start-up": total - sum(result["seconds"].values()), **result["seconds"], "all": total}
    return seconds | {"steps": result["training_steps"]}, world.worth(
        Recommender(workdir).recommend_for(logs, k=world.service.slots, greedy=True)
    )


def main() -> None:
    release, columns = release_environment(), []
    for name, service in SERVICES.items():
        world = ProductionWorld(service, SEED)
        logs = world.collect_logs()
        (before, old_reward), (now, reward) = (measure(world, logs, each) for each in (release, None))
        for title, seconds, earned in ((f"{name}: last release", before, old_reward), ("Ours", now, reward)):
            steps = seconds.pop("steps")
            cells = {"": title} | {step: f"{each:.0f} s" for step, each in seconds.items()}
            cells["all, against the release"] = f"{seconds['all'] / before['all']:.2f}"
            columns.append(cells | {"training steps": f"{steps:,}", "true reward": f"{earned:.3f}"})
    save("release", [[name, *(cells[name] for cells in columns)] for name in columns[0]])


if __name__ == "__main__":
    main()
