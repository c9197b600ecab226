"""The tables. A column is a function from a seed to the figure of each row."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from contenders import our_ranker, train_ours
from peers import PEERS
from tasks import Task, kuairand, kuairand_click_rate, later_clicks, movielens, read_kuairand, simulated

from topk_reinforce.simulation.world import WorldShape

Column = Callable[[int], dict[str, float]]
Source = Callable[[int], Task]

UNCORRECTED = "loss.correction=none"
FEATURES = "video_features_basic_pure.csv"
# The defaults were chosen in worlds with lower seeds.
FIRST_UNSEEN_WORLD = 100
WORLDS = {
    "60 items, 7,200 rows": (WorldShape(items=60, topics=3), 90),
    "300 items, 120,000 rows": (WorldShape(items=300, topics=6), 1500),
    "2,000 items, 600,000 rows": (WorldShape(items=2000), 7500),
    "1,000 items, 160,000 rows, skew 1.3": (WorldShape(skew=1.3), 2000),
}
ABLATIONS = ["model.tied=false", "model.latent_cross=false", "model.item_bias=false"]
ABLATIONS += ["training.weight_decay=0", "training.averaging=0", "preset=paper"]
WITH_CORRECTION = ["loss.response=false", "loss.critic=0", "training.warm_up_epochs=0"]
NOISY = WorldShape(items=300, topics=6, reward_noise=1.5)
AGAINST_NOISE = ["training.weight_decay=0", "loss.response=false", "loss.critic=0"]
WITHHELD_SHARE, SLATE, SHUFFLES = 0.2, 20, 20


class Folders(NamedTuple):
    kuairand: Path
    movielens: Path


def public(folders: Folders) -> dict[str, Column]:
    return {
        "KuaiRand, NDCG@20": partial(_on_holdout, partial(kuairand, folders.kuairand, False)),
        "MovieLens, NDCG@10": partial(_on_holdout, partial(movielens, folders.movielens, False)),
        "KuaiRand, click rate": partial(_on_holdout, partial(kuairand_click_rate, folders.kuairand)),
    }


def worlds(_: Folders) -> dict[str, Column]:
    return {name: partial(_in_world, *world) for name, world in WORLDS.items()}


def new_items(folders: Folders) -> dict[str, Column]:
    return {
        "No correction": partial(_of_withheld_videos, folders.kuairand, [UNCORRECTED]),
        "Default": partial(_of_withheld_videos, folders.kuairand, []),
    }


def ablations(folders: Folders) -> dict[str, Column]:
    of_logs = [*ABLATIONS, "window.half_life_hours=null"]
    sources = {
        "KuaiRand": (partial(kuairand, folders.kuairand, True), [UNCORRECTED], of_logs),
        "MovieLens": (partial(movielens, folders.movielens, True), [UNCORRECTED], of_logs),
        "World": (partial(simulated, WorldShape(skew=1.3), 2000), [], ABLATIONS + WITH_CORRECTION),
        "Noisy world": (partial(simulated, NOISY, 500), [], AGAINST_NOISE),
    }
    return {name: partial(_ablated, *source) for name, source in sources.items()}


def _on_holdout(source: Source, seed: int) -> dict[str, float]:
    task = source(seed)
    return _of_peers(task, seed) | {
        "Ours, no correction": _of_ours(task, seed, UNCORRECTED),
        "Ours, default": _of_ours(task, seed),
    }


def _in_world(shape: WorldShape, users: int, seed: int) -> dict[str, float]:
    task = simulated(shape, users, FIRST_UNSEEN_WORLD + seed)
    found, module = _of_peers(task, seed), train_ours(task.logs, seed)
    found["Ours, no correction"] = _of_ours(task, seed, UNCORRECTED)
    found["Ours, default"] = task.score(our_ranker(module))
    found["Ours, default, with exploring slots"] = task.score(our_ranker(module, greedy=False))
    found["Ours ÷ the better of ALS and SASRec"] = found["Ours, default"] / max(found["ALS"], found["SASRec"])
    return found


def _ablated(source: Source, base: list[str], changes: list[str], seed: int) -> dict[str, float]:
    task = source(seed)
    found = {"As it is": _of_ours(task, seed, *base)}
    return found | {f"`{change}`": _of_ours(task, seed, *base, change) for change in changes}


def _of_withheld_videos(folder: Path, overrides: list[str], seed: int) -> dict[str, float]:
    """Recall@20 of later clicks on videos that training never saw, with only those to choose from."""
    random, videos = np.random.default_rng(seed), pd.read_csv(folder / FEATURES, dtype=str).video_id
    withheld = set(random.choice(videos, int(WITHHELD_SHARE * len(videos)), replace=False))
    logs, later = read_kuairand(folder)
    logs = logs[~logs.item_id.isin(withheld)]
    histories, wanted = later_clicks(logs, later[later.item_id.isin(withheld)])
    module = train_ours(logs, seed, f"catalogue.path={folder / FEATURES}", *overrides)
    slates = our_ranker(module, exclude=videos[~videos.isin(withheld)].tolist())(histories, SLATE)

    def recall(slates: np.ndarray) -> float:
        pairs = zip(slates, wanted, strict=True)
        return float(np.mean([len(items.intersection(slate)) / len(items) for slate, items in pairs]))

    return {
        "Chance": SLATE / len(withheld),
        "Another user's slate": np.mean([recall(random.permutation(slates)) for _ in range(SHUFFLES)]),
        "The user's own slate": recall(slates),
    }


def _of_ours(task: Task, seed: int, *overrides: str) -> float:
    score = task.score(our_ranker(train_ours(task.logs, seed, *overrides)))
    print(f"Scored {score:.4f} on {len(task.logs)} rows, seed {seed}:", *overrides, file=sys.stderr)
    return score


def _of_peers(task: Task, seed: int) -> dict[str, float]:
    """Each peer's best setting or epoch is picked by the score itself, which flatters it."""
    return {name: max(map(task.score, peer(task.logs, seed))) for name, peer in PEERS.items()}


PARTS = {"public": public, "worlds": worlds, "new-items": new_items, "ablations": ablations}
