"""Three rounds of serving greedy slates and retraining on all the logs so far, warm and cold."""

import pandas as pd
from contenders import Trained, train_ours

from topk_reinforce.simulation.policies import old_recommender, served_model
from topk_reinforce.simulation.service import collect_logs, true_value
from topk_reinforce.simulation.world import World, WorldShape

USERS, PAGES, SLOTS, ROUNDS = 375, 16, 5, 3


def on_own_slates(first_seed: int, seed: int) -> dict[str, float]:
    """True reward per slot."""
    world = World(WorldShape(items=300, topics=6), first_seed + seed)
    old = old_recommender(world, SLOTS, deterministic_share=0.3)
    first_logs = collect_logs(world, old, USERS, PAGES, seed)
    first = train_ours(first_logs, seed)

    def value(model: Trained) -> float:
        return true_value(world, served_model(world, model.module, SLOTS, SLOTS), old, 400, PAGES)

    found = {"First model": value(first)}
    for name in ("Warm", "Cold"):
        model, logs = first, first_logs
        for number in range(ROUNDS):
            policy = served_model(world, model.module, SLOTS, SLOTS)
            later = collect_logs(world, policy, USERS, PAGES, 1000 * (seed + 1) + number)
            later["timestamp"] += logs.timestamp.max() + 1 - later.timestamp.min()
            logs = pd.concat([logs, later])
            model = train_ours(logs, seed, start=model if name == "Warm" else None)
        found[f"{name}, round {ROUNDS}"] = value(model)
    return found
