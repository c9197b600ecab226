"""Does a chain of warm starts decay? True reward in simulation, beside a cold start on the same logs.

python benchmarks/retraining.py 2> benchmark.log
"""

import tempfile

import numpy as np
import pandas as pd

from topk_reinforce.evaluation.early_stopping import make_validator
from topk_reinforce.evaluation.report.tables import markdown_table
from topk_reinforce.models.training.loop import Training, new_model
from topk_reinforce.models.training.state import TrainingState
from topk_reinforce.pipeline import load_settings
from topk_reinforce.serving.export.module import SlateModule
from topk_reinforce.simulation.lab import Lab
from topk_reinforce.simulation.policies import old_recommender, served_model
from topk_reinforce.simulation.service import collect_logs, true_value
from topk_reinforce.simulation.world import World, WorldShape

PAGES, SLOTS, RUNS = 16, 5, 8
WORLDS = (1, 2, 3)  # What a warm start keeps was chosen in world 0.
FIRST_USERS, NEW_USERS = 1500, 100


def chain(seed: int, scratch: str) -> list[list[float]]:
    """The true reward and the steps of each run, and then of a cold start on the last logs."""
    world, settings = World(WorldShape(items=300, topics=6), seed), load_settings()
    old, logs, last, results = old_recommender(world, SLOTS), [], None, []
    for run in range(RUNS):
        logs.append(collect_logs(world, old, NEW_USERS if run else FIRST_USERS, PAGES, 100 * seed + run))
        corpus = Lab(scratch, seeds=1).ingest(pd.concat(logs))
        for start in (last, None) if run == RUNS - 1 else (last,):
            checkpoint = new_model(corpus, settings.model, settings.loss, seed)
            training = Training(checkpoint, corpus, settings.training, seed, start)
            log = training.run(make_validator(checkpoint, corpus, settings.serving, training.held_out))
            policy = served_model(world, SlateModule.exact(checkpoint, settings.serving), settings.serving.k)
            results.append([true_value(world, policy, old, 400, PAGES), log.steps])
            checkpoint.save(f"{scratch}/model")
            training.save_state(f"{scratch}/state")
            last = TrainingState.load(f"{scratch}/model", f"{scratch}/state")
    return results


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        rewards, steps = np.mean([chain(seed, scratch) for seed in WORLDS], axis=0).T
    names = ["1, cold", *map(str, range(2, RUNS + 1)), f"{RUNS}, cold"]
    rows = [
        ["True reward", *(f"{each:.3f}" for each in rewards)],
        ["Steps", *(f"{each:.0f}" for each in steps)],
    ]
    print(markdown_table([["Run", *names], *rows]))


if __name__ == "__main__":
    main()
