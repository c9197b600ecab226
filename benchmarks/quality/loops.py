"""The product left running, with its gate and without."""

import tempfile
from pathlib import Path

import numpy as np

from topk_reinforce.pipeline.simulated import Product
from topk_reinforce.simulation.loop import Loop, Oracle, Rival, Traffic


def left_running(loop: Loop, gate: bool, first_seed: int, seed: int) -> dict[str, float]:
    """True reward, over the old recommender's. The others have no gate, so they run once."""
    traffic = Traffic(loop, first_seed + seed)
    with tempfile.TemporaryDirectory() as folder:
        product = Product(loop, first_seed + seed, Path(folder), gate)
        lifts = [each.lift for each in traffic.rounds(product)]
    others = {"Click model": Rival(loop, first_seed + seed), "Best possible": Oracle(traffic)} if gate else {}
    return {
        **{f"Day {day}": lift for day, lift in enumerate(lifts, 1)},
        "Mean": float(np.mean(lifts)),
        "Models refused": sum(not result.pushed for result in product.results),
        **{name: np.mean([day.lift for day in traffic.rounds(each)]) for name, each in others.items()},
    }
