"""What an update costs, and whether a chain of them decays. Both are against a cold run on the same logs.

python benchmarks/retraining.py [--users N] [--updates N] [--world steady|news] 2> benchmark.log

Each update adds the next 2% of a production-like service's logs. Times are of ingestion and training, as
`topk run` reports them. The reward is the true one of greedy slates. With one update, only its cost is
measured, against the run before it.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from topk_reinforce import Recommender
from topk_reinforce.evaluation.report.tables import markdown_table
from topk_reinforce.pipeline import load_settings, run_local
from topk_reinforce.simulation.production import ProductionWorld, Service

NEW_SHARE, MEASURED_USERS = 0.02, 1000
REPORTED = ("kind", "pushed", "seconds", "reasons")


def run(logs: Path, workdir: Path) -> dict:
    command = [Path(sys.executable).with_name("topk"), "run", logs, "--workdir", workdir, "--json"]
    finished = subprocess.run(
        [*command, "--set=columns.position=position"], stdout=subprocess.PIPE, check=False
    )
    result = json.loads(finished.stdout)
    print(workdir.name, *(result[key] for key in REPORTED), file=sys.stderr)
    return result


def main(users: int, updates: int, world_name: str, folder: Path) -> None:
    world = ProductionWorld(Service(users=users, half_life_hours=48 if world_name == "news" else None), 500)
    logs = world.collect_logs().drop(columns="propensity")
    ends = np.quantile(logs.timestamp, (1 - NEW_SHARE) ** np.arange(updates, -1, -1))
    (folder / "logs").mkdir()
    results = []
    for number, rows in logs.groupby(np.searchsorted(ends, logs.timestamp)):
        rows.to_parquet(folder / "logs" / f"{number}.parquet", index=False)
        if 0 < number < updates:
            # These are not timed, so they need no process of their own.
            settings = load_settings(overrides=["columns.position=position"])
            results.append(vars(run_local([folder / "logs"], folder / "chain", settings)))
            print(*(results[-1][key] for key in REPORTED), file=sys.stderr)
        else:
            results.append(run(folder / "logs", folder / "chain"))
    cold = run(folder / "logs", folder / "cold") if updates > 1 else results[0]

    measured = logs[logs.user_id.isin(world.user_ids[:MEASURED_USERS])]
    table = [["", "Kind", "Ingestion, s", "Training, s", "Share of cold", "All steps, s", "True reward"]]
    for name, title, result in (("cold", "Cold", cold), ("chain", f"After {updates} updates", results[-1])):
        seconds = result["seconds"]
        share = (seconds["ingest"] + seconds["train"]) / (
            cold["seconds"]["ingest"] + cold["seconds"]["train"]
        )
        reward = np.nan
        if updates > 1:
            reward = world.worth(
                Recommender(folder / name).recommend_for(measured, k=world.service.slots, greedy=True)
            )
        times = [f"{seconds['ingest']:.1f}", f"{seconds['train']:.1f}", f"{share:.1%}"]
        table.append([title, result["kind"], *times, f"{sum(seconds.values()):.0f}", f"{reward:.4f}"])
    print(markdown_table(table))
    pushed = sum(result["pushed"] and result["kind"] == "update" for result in results)
    print(f"\n{len(logs):,} rows. {pushed} of the {updates} later runs were updates that the gate passed.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--users", type=int, default=4000, help="Each has about 220 impressions.")
    parser.add_argument("--updates", type=int, default=24)
    parser.add_argument("--world", choices=["steady", "news"], default="steady")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(options.users, options.updates, options.world, Path(scratch))
