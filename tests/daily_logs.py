"""Small logs, a file to a day, in which the catalogue turns over and the reward rate doubles."""

from unittest import mock

import numpy as np
import pandas as pd

from topk_reinforce.ingest import selection

SMALL = [
    "split.holdout=0",
    "training.epochs=2",
    "model.dimensions=8",
    "trajectories.history=5",
    "window.days=1",
]


def write_day(folder, day):
    random, rows = np.random.default_rng(day), 600
    logs = {
        "user_id": random.integers(60, size=rows),
        "item_id": 10 * day + random.integers(20, size=rows),
        "timestamp": 1_700_000_000 + 86_400 * day + np.linspace(0, 80_000, rows, dtype=int),
        "reward": random.random(rows) < 0.3 * (day + 1),
    }
    pd.DataFrame(logs).to_csv(folder / f"day-{day}.csv", index=False)
    return folder / f"day-{day}.csv"


def write_minutes(folder, day):
    """A few rows more after a `day`, which is a file."""
    rows = pd.read_csv(day)[-12:]
    rows.assign(timestamp=rows.timestamp + 2000).to_csv(folder / "minutes.csv", index=False)
    return folder / "minutes.csv"


def small_updates():
    """While it lasts, even these logs are large enough to update a model from."""
    return mock.patch.multiple(selection, MIN_ROWS=0, MIN_SAMPLED_ROWS=100)
