"""Logs to train on, and a way to score a ranker. Ids are text, and times are epoch milliseconds.

Every task takes a seed, which the public ones have no use for.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from contenders import History, Ranker, histories_of

from topk_reinforce.simulation.policies import old_recommender
from topk_reinforce.simulation.service import collect_logs
from topk_reinforce.simulation.world import World, WorldShape

COLUMNS = ["user_id", "item_id", "timestamp", "reward"]
PAGES, SLOTS, SLATE = 16, 5, 16
MEASURED_USERS = 400
DAY_MS = 86_400_000


@dataclass(frozen=True)
class Task:
    logs: pd.DataFrame
    score: Callable[[Ranker], float]


def read_kuairand(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """25 to 30 April, and 1 to 8 May, from the publisher's CSV or a Parquet copy of it."""
    published = folder / "log_standard_4_22_to_5_08_pure.csv"
    logs = (
        pd.read_csv(published)
        if published.exists()
        else pd.concat(map(pd.read_parquet, sorted(folder.glob("*.parquet"))))
    )
    logs = _typed(logs.rename(columns={"video_id": "item_id", "time_ms": "timestamp", "is_click": "reward"}))
    return logs[logs.date.between(20220425, 20220430)][COLUMNS], logs[logs.date > 20220430]


def kuairand(folder: Path, validation: bool, seed: int) -> Task:
    """NDCG@20 of later clicks on videos new to the user. Validation takes them from April's last two days."""
    logs, later = read_kuairand(folder)
    if validation:
        logs, later = logs[logs.timestamp <= logs.timestamp.max() - 2 * DAY_MS], logs
    histories, wanted = later_clicks(logs, later)
    return Task(logs, lambda rank: ndcg(rank(histories, 20), wanted))


def kuairand_click_rate(folder: Path, seed: int) -> Task:
    """How often the recommended videos were clicked in May, by whoever was shown them.

    Tabs differ far more than videos, so each impression is measured against its tab. A video that May
    never showed counts as average.
    """
    logs, later = read_kuairand(folder)
    histories, _ = later_clicks(logs, later)
    later = later[later.timestamp > logs.timestamp.max()]
    lifts = (later.reward - later.groupby("tab").reward.transform("mean")).groupby(later.item_id).mean()

    def score(rank: Ranker) -> float:
        return float(later.reward.mean() + lifts.reindex(rank(histories, 20).ravel(), fill_value=0).mean())

    return Task(logs, score)


def later_clicks(logs: pd.DataFrame, later: pd.DataFrame) -> tuple[list[History], list[set[str]]]:
    """The histories of users who clicked in `logs`, and what else they clicked once those had ended."""
    known, cases = histories_of(logs), []
    for user, clicks in histories_of(later[later.timestamp > logs.timestamp.max()]).items():
        if user in known and (new := dict(clicks).keys() - dict(known[user]).keys()):
            cases.append((known[user], new))
    return [history for history, _ in cases], [new for _, new in cases]


def movielens(folder: Path, validation: bool, seed: int) -> Task:
    """NDCG@10 of each user's last rating. Validation takes the five before it, one at a time."""
    ratings = pd.read_csv(folder / "ratings.csv").rename(columns={"userId": "user_id", "movieId": "item_id"})
    ratings = _typed(ratings.assign(reward=1, timestamp=ratings.timestamp * 1000))[COLUMNS]
    ratings = ratings.sort_values("timestamp", kind="stable")
    later = ratings.groupby("user_id").cumcount(ascending=False)
    histories, wanted, steps = [], [], range(1, 6) if validation else range(1)
    for step in steps:
        known, targets = histories_of(ratings[later > step]), ratings[later == step]
        histories += [known[user] for user in targets.user_id]
        wanted += [{item} for item in targets.item_id]
    return Task(ratings[later > max(steps)], lambda rank: ndcg(rank(histories, 10), wanted))


def ndcg(slates: np.ndarray, wanted: Sequence[set[str]]) -> float:
    worth = 1 / np.log2(np.arange(slates.shape[1]) + 2)
    gains = (
        worth @ [item in items for item in slate] / worth[: len(items)].sum()
        for slate, items in zip(slates, wanted, strict=True)
    )
    return float(np.mean(list(gains)))


def simulated(shape: WorldShape, users: int, seed: int) -> Task:
    """True reward per slot as a share of the best possible, where the old recommender leads new users."""
    world, random = World(shape, seed), np.random.default_rng(2**32)
    old = old_recommender(world, SLOTS)
    logs = collect_logs(world, old, users, PAGES, seed)[COLUMNS]
    visitors, histories, rewards = world.new_users(MEASURED_USERS, random), [], []
    for _ in range(PAGES):
        rewards.append(world.expected_reward(visitors).astype(np.float32))
        for user, (items, times) in enumerate(zip(visitors.histories, visitors.click_times, strict=True)):
            rewards[-1][user, items] = 0
            histories.append(
                [(world.item_ids[item], 1000 * time) for item, time in zip(items, times, strict=True)]
            )
        world.show(visitors, old(visitors, random).items, random)
    expected, catalogue = np.concatenate(rewards), pd.Index(world.item_ids)
    best = np.partition(expected, -SLATE, axis=1)[:, -SLATE:].mean()

    def score(rank: Ranker) -> float:
        slates = catalogue.get_indexer(rank(histories, SLATE).ravel()).reshape(-1, SLATE)
        return float((np.take_along_axis(expected, slates, axis=1) * (slates >= 0)).mean() / best)

    return Task(logs.assign(timestamp=logs.timestamp * 1000), score)


def _typed(logs: pd.DataFrame) -> pd.DataFrame:
    return logs.astype({"user_id": str, "item_id": str, "timestamp": "int64", "reward": "int64"})
