"""The true reward of the pushed model, with and without correction, in worlds of several sizes and skews.

python benchmarks/worlds.py 2> benchmark.log
"""

import tempfile

from topk_reinforce.pipeline import load_settings, run_local
from topk_reinforce.serving.loading import ServedModel
from topk_reinforce.simulation.policies import best_possible, old_recommender, served_model
from topk_reinforce.simulation.service import collect_logs, true_value
from topk_reinforce.simulation.world import World, WorldShape

PAGES, SLOTS, K = 16, 5, 16
WORLDS = [
    (WorldShape(items=200, topics=4, skew=0.7), 800),
    (WorldShape(items=1000, topics=10, skew=1.4), 2000),
    (WorldShape(items=4500, topics=10, skew=1.0), 4000),
]


def main() -> None:
    print(
        "| Items | Skew | Impressions | Old recommender | No correction | Default | Best possible | Ratio |"
    )
    print("|---" * 8 + "|")
    # The defaults were chosen in other worlds than these.
    for seed, (shape, users) in enumerate(WORLDS, 100):
        world = World(shape, seed)
        old = old_recommender(world, SLOTS)
        policies = [old]
        with tempfile.TemporaryDirectory() as folder:
            logs = collect_logs(world, old, users, PAGES, seed)
            logs.drop(columns="propensity").to_parquet(f"{folder}/logs.parquet")
            for name, overrides in {"none": ["loss.correction=none"], "default": []}.items():
                run_local([f"{folder}/logs.parquet"], f"{folder}/{name}", load_settings(overrides=overrides))
                policies.append(served_model(world, ServedModel.load(f"{folder}/{name}").module, K))
        values = [
            true_value(world, policy, old, 400, PAGES) for policy in [*policies, best_possible(world, K)]
        ]
        cells = [f"{shape.items:,}", shape.skew, f"{len(logs):,}", *(f"{value:.3f}" for value in values)]
        print("|", " | ".join(map(str, cells)), f"| {values[2] / values[1]:.2f} |", flush=True)


if __name__ == "__main__":
    main()
