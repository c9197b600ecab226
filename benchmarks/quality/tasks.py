"""Logs to train on, and a way to score a ranker. Ids are text, and times are epoch milliseconds.

Every task takes a seed, which the public ones have no use for.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
from contenders import History, Ranker, histories_of

from topk_reinforce.simulation.click_model import DAY_MS
from topk_reinforce.simulation.policies import old_recommender
from topk_reinforce.simulation.production import HOUR_MS, START_MS, ProductionWorld, Service
from topk_reinforce.simulation.service import collect_logs
from topk_reinforce.simulation.world import World, WorldShape

COLUMNS = ["user_id", "item_id", "timestamp", "reward"]
PAGES, SLOTS, SLATE = 16, 5, 16
MEASURED_USERS, MEASURED_OF_LOGS = 400, 1000


@dataclass(frozen=True)
class Task:
    logs: pd.DataFrame
    score: Callable[[Ranker], float]
    landmarks: dict[str, float] = field(default_factory=dict)
    """Scores that need no training, such as the best possible."""
    has_slates: bool = False
    """Whether the score is of slates as they are served, so that it shows what exploring costs."""
    unit: float = 1.0
    """The reward per slot that a score of 1 stands for."""


def read_kuairand(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """25 to 30 April, and 1 to 8 May, from the publisher's CSV or a Parquet copy of it."""
    published = folder / "log_standard_4_22_to_5_08_pure.csv"
    logs = (
        pd.read_csv(published)
        if published.exists()
        else pd.concat(map(pd.read_parquet, sorted(folder.glob("*.parquet"))))
    )
    logs = _typed(logs.rename(columns={"video_id": "item_id", "time_ms": "timestamp", "is_click": "reward"}))
    return logs[logs.date.between(20220425, 20220430)], logs[logs.date > 20220430]


def kuairand(folder: Path, seed: int) -> Task:
    """NDCG@20 of later clicks on videos new to the user."""
    logs, later = read_kuairand(folder)
    histories, wanted = later_clicks(logs, later)
    return Task(logs[COLUMNS], lambda rank: ndcg(rank(histories, 20), wanted))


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

    return Task(logs[COLUMNS], score)


def later_clicks(logs: pd.DataFrame, later: pd.DataFrame) -> tuple[list[History], list[set[str]]]:
    """The histories of users who clicked in `logs`, and what else they clicked once those had ended."""
    known, clicked, cases = histories_of(logs), histories_of(logs[logs.reward != 0]), []
    for user, clicks in histories_of(
        later[(later.timestamp > logs.timestamp.max()) & (later.reward != 0)]
    ).items():
        if user in clicked and (new := {item for item, *_ in clicks} - {item for item, *_ in clicked[user]}):
            cases.append((known[user], new))
    return [history for history, _ in cases], [new for _, new in cases]


def movielens(folder: Path, seed: int) -> Task:
    """NDCG@10 of each user's last rating."""
    ratings = pd.read_csv(folder / "ratings.csv").rename(columns={"userId": "user_id", "movieId": "item_id"})
    ratings = _typed(ratings.assign(reward=1, timestamp=ratings.timestamp * 1000))[COLUMNS]
    ratings = ratings.sort_values("timestamp", kind="stable")
    later = ratings.groupby("user_id").cumcount(ascending=False)
    known, targets = histories_of(ratings[later > 0]), ratings[later == 0]
    histories, wanted = [known[user] for user in targets.user_id], [{item} for item in targets.item_id]
    return Task(ratings[later > 0], lambda rank: ndcg(rank(histories, 10), wanted))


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
    logs = collect_logs(world, old, users, PAGES, seed)
    visitors, histories, rewards = world.new_users(MEASURED_USERS, random), [], []
    for _ in range(PAGES):
        rewards.append(world.expected_reward(visitors).astype(np.float32))
        for user, (items, times) in enumerate(zip(visitors.histories, visitors.click_times, strict=True)):
            rewards[-1][user, items] = 0
            histories.append(
                [(world.item_ids[item], 1000 * time, 1.0) for item, time in zip(items, times, strict=True)]
            )
        world.show(visitors, old(visitors, random).items, random)
    expected, catalogue = np.concatenate(rewards), pd.Index(world.item_ids)
    best = np.partition(expected, -SLATE, axis=1)[:, -SLATE:].mean()

    def score(rank: Ranker) -> float:
        slates = catalogue.get_indexer(rank(histories, SLATE).ravel()).reshape(-1, SLATE)
        return float((np.take_along_axis(expected, slates, axis=1) * (slates >= 0)).mean() / best)

    return Task(logs.assign(timestamp=logs.timestamp * 1000), score, has_slates=True, unit=best)


def production(service: Service, seed: int) -> Task:
    world = ProductionWorld(service, seed)
    return next_page(world, world.collect_logs())


def next_page(world: ProductionWorld, logs: pd.DataFrame) -> Task:
    """True reward per slot of one more page for the logs' users, as the logs end. Nothing is served twice."""
    users = np.arange(min(MEASURED_OF_LOGS, world.service.users))
    task = _with_known_rewards(
        logs,
        world.user_ids[users],
        world.item_ids,
        world.expected_rewards(users),
        world.attention,
        logs[logs.reward != 0],
    )
    old = np.take_along_axis(world.expected_rewards(users), world.old_slates(users), axis=1) * world.attention
    return replace(task, landmarks={"Old recommender": old.mean(), **task.landmarks}, has_slates=True)


def kuairec(folder: Path, shown: int, seed: int) -> Task:
    """Real rewards. Each user is `shown` so many by a Zipf law, and scored on pairs outside the log."""
    positives = pd.read_csv(folder / "small_matrix_positives.csv", dtype=str)
    videos = pd.Index(pd.read_csv(folder / "small_matrix_videos.csv", dtype=str).iloc[:, 0])
    (rows, users), random = pd.factorize(positives.iloc[:, 0]), np.random.default_rng(seed)
    rewards = np.zeros((len(users), len(videos)), np.int64)
    rewards[rows, videos.get_indexer(positives.iloc[:, 1])] = 1
    log_ranks = np.log(random.permutation(len(videos)) + 1.0)
    items = random.permuted(
        np.argsort(log_ranks - random.gumbel(size=rewards.shape), axis=1)[:, :shown], axis=1
    )
    # A page of eight every hour, from a day of the user's own.
    times = START_MS + random.integers(7 * DAY_MS, size=(len(users), 1)) + np.arange(shown) // 8 * HOUR_MS
    columns = [
        users.repeat(shown),
        videos[items.ravel()],
        times.ravel(),
        np.take_along_axis(rewards, items, axis=1).ravel(),
    ]
    logs = pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))
    task = _with_known_rewards(logs, users, videos, rewards, np.ones(10), logs)
    return replace(task, landmarks={"Old recommender": logs.reward.mean(), **task.landmarks})


def _with_known_rewards(
    logs: pd.DataFrame,
    users: Sequence[str],
    items: Sequence[str],
    rewards: np.ndarray,
    attention: np.ndarray,
    barred: pd.DataFrame,
) -> Task:
    """`rewards` is [users, items]. The pairs in `barred` are struck out of every slate."""
    known, items, slots = histories_of(logs), pd.Index(items), len(attention)
    barred, is_barred = barred[barred.user_id.isin(users)], np.zeros(rewards.shape, bool)
    is_barred[pd.Index(users).get_indexer(barred.user_id), items.get_indexer(barred.item_id)] = True

    def value(rankings: np.ndarray) -> float:
        allowed_first = np.argsort(np.take_along_axis(is_barred, rankings, axis=1), axis=1, kind="stable")
        slates = np.take_along_axis(rankings, allowed_first[:, :slots], axis=1)
        return float((np.take_along_axis(rewards, slates, axis=1) * attention).mean())

    def score(rank: Ranker) -> float:
        # A ranker leaves out the history by itself.
        depth = slots + barred[barred.reward == 0].groupby("user_id").size().to_numpy().max(initial=0)
        ranked = rank([known.get(user, []) for user in users], depth)
        return value(items.get_indexer(ranked.ravel()).reshape(ranked.shape))

    return Task(logs, score, {"Best possible": value(np.argsort(-rewards, axis=1))})


def _typed(logs: pd.DataFrame) -> pd.DataFrame:
    return logs.astype({"user_id": str, "item_id": str, "timestamp": "int64", "reward": "int64"})
