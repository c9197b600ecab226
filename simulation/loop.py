"""A service that is left running: each day a recommender is retrained, serves, and so makes its next logs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from .click_model import DAY_MS, ClickModel
from .production import START_MS, ProductionWorld, Service

PAGES_A_DAY = 2.8
PAGES_AT_ONCE = 256

History = list[tuple[str, int]]
"""The items that a user clicked, with epoch milliseconds, oldest first."""


@dataclass(frozen=True)
class Loop:
    service: Service
    """Its days and pages are set by the loop."""
    rounds: int = 10
    window_days: int = 5
    """The old recommender serves for this long before the first round."""
    control_share: float = 0.1
    """Of the pages, which stay with the old recommender. They are logged without propensities."""
    catalogue: bool = False
    """Whether the contenders are told which items there are, and each one's topic and date."""
    repeats: bool = False
    """Whether a user may be shown an item again after clicking it."""


LOOPS = {
    "steady": Loop(Service()),
    "news": Loop(Service(half_life_hours=48)),
    "steady-alone": Loop(Service(), control_share=0.0),
    "news-alone": Loop(Service(users=1500, half_life_hours=48), control_share=0.0, catalogue=True),
    "news-alone-large": Loop(Service(users=15_000, half_life_hours=48), control_share=0.0, catalogue=True),
}


class Contender(Protocol):
    def retrain(self, old_logs: pd.DataFrame, catalogue: pd.DataFrame | None) -> None:
        """`old_logs` are the old recommender's since the last call."""

    def serve(self, users: np.ndarray, times: np.ndarray, histories: list[History], k: int) -> np.ndarray:
        """[pages, k] Item ids."""

    def observe(self, rewards: np.ndarray) -> None:
        """Of the pages that it has just served."""

    @property
    def items(self) -> list[str]:
        """Those that it can serve."""


class Round(NamedTuple):
    lift: float
    """The expected reward of its pages, over what the old recommender's would have been."""
    servable: float
    """The share that it can serve of the items that it has been told of, by logs or the catalogue."""


class Traffic:
    """The visits of one world. Every contender meets the same ones."""

    def __init__(self, loop: Loop, seed: int) -> None:
        days = loop.window_days + loop.rounds
        service = replace(loop.service, days=days, pages=PAGES_A_DAY * days)
        self.loop, self.world, self._seed = loop, ProductionWorld(service, seed), seed
        logs, slots = self.world.collect_logs().drop(columns="propensity"), service.slots
        is_control = np.random.default_rng([seed, 3]).random(len(logs) // slots) < loop.control_share
        day = (logs.timestamp - START_MS) // DAY_MS - loop.window_days
        is_repeat = logs.groupby(["user_id", "item_id"]).reward.cumsum() > logs.reward
        self._logs = logs.assign(day=day.clip(lower=-1), is_old=is_control.repeat(slots) | (day < 0))
        # Where the contenders may not repeat an item, the old recommender's repeats do not count either.
        self._counts = ~is_repeat.to_numpy() | loop.repeats
        self._users, self._items = pd.Index(self.world.user_ids), pd.Index(self.world.item_ids)

    def rounds(self, contender: Contender) -> Iterator[Round]:
        histories: dict[str, History] = {user: [] for user in self._users}
        random, known = np.random.default_rng([self._seed, 4]), set[str]()
        for day in range(self.loop.rounds):
            old = self._logs[(self._logs.day == day - 1) & self._logs.is_old].drop(columns=["day", "is_old"])
            for user, item, time in old[old.reward > 0][["user_id", "item_id", "timestamp"]].to_numpy():
                histories[user].append((item, time))
            catalogue = self._catalogue(day)
            known.update(old.item_id, [] if catalogue is None else catalogue.index)
            contender.retrain(old, catalogue)
            visits = self._logs[(self._logs.day == day) & ~self._logs.is_old]
            lift = self._serve(contender, visits, histories, random)
            yield Round(lift, len(known.intersection(contender.items)) / len(known))

    def _catalogue(self, day: int) -> pd.DataFrame | None:
        columns = {"published": self.world.published_ms, "topic": self.world.topic}
        items = pd.DataFrame(columns, self._items.rename("item_id"))
        now = START_MS + (self.loop.window_days + day) * DAY_MS
        return items[items.published < now] if self.loop.catalogue else None

    def _serve(
        self,
        contender: Contender,
        visits: pd.DataFrame,
        histories: dict[str, History],
        random: np.random.Generator,
    ) -> float:
        slots, earned, otherwise = self.world.service.slots, 0.0, 0.0
        pages, old_items = visits[::slots], self._items.get_indexer(visits.item_id).reshape(-1, slots)
        counts = self._counts[visits.index].reshape(-1, slots)
        # Every user's first page of the day, then their second, so that each page sees the clicks before it.
        turn = pages.groupby("user_id").cumcount().to_numpy()
        for number in range(turn.max() + 1):
            (due,) = np.nonzero(turn == number)
            for rows in np.array_split(due, -(-len(due) // PAGES_AT_ONCE)):
                users, times = pages.user_id.to_numpy()[rows], pages.timestamp.to_numpy()[rows]
                past = [sorted(histories[user], key=lambda event: event[1]) for user in users]
                slates, numbers = contender.serve(users, times, past, slots), self._users.get_indexer(users)
                items = self._items.get_indexer(slates.ravel()).reshape(slates.shape)
                rewards, expected = self.world.react(numbers, items, times, random)
                contender.observe(rewards)
                for page, slot in zip(*np.nonzero(rewards > 0), strict=True):
                    histories[users[page]].append((slates[page, slot], times[page]))
                earned += expected.sum()
                otherwise += self.world.react(numbers, old_items[rows], times, random)[1][counts[rows]].sum()
        return earned / (
            otherwise * len(pages) * self.world.attention.sum() / (counts @ self.world.attention).sum()
        )


class Rival:
    """The click model, refitted to the same window. It is told whether items age, and never explores."""

    def __init__(self, loop: Loop, seed: int) -> None:
        self._loop, self._seed, self._logs = loop, seed, list[pd.DataFrame]()

    def retrain(self, old_logs: pd.DataFrame, catalogue: pd.DataFrame | None) -> None:
        logs = pd.concat([*self._logs, old_logs])
        self._logs = [logs[logs.timestamp > logs.timestamp.max() - self._loop.window_days * DAY_MS]]
        self._model = ClickModel(
            self._logs[0],
            bool(self._loop.service.half_life_hours),
            self._seed,
            None if catalogue is None else catalogue.published,
        )
        self._rows = {item: row for row, item in enumerate(self._model.items)}

    def serve(self, users: np.ndarray, times: np.ndarray, histories: list[History], k: int) -> np.ndarray:
        rows = [[self._rows[item] for item, _ in history if item in self._rows] for history in histories]
        scores = self._model.scores(rows)
        for page, seen in enumerate([] if self._loop.repeats else rows):
            scores[page, seen] = -np.inf
        slates = self._model.items.to_numpy()[_best(scores, k)]
        columns = {"user_id": users.repeat(k), "item_id": slates.ravel(), "timestamp": times.repeat(k)}
        self._logs.append(pd.DataFrame(columns | {"position": np.tile(np.arange(1, k + 1), len(users))}))
        return slates

    def observe(self, rewards: np.ndarray) -> None:
        self._logs[-1]["reward"] = rewards.ravel()

    @property
    def items(self) -> list[str]:
        return list(self._model.items)


class Oracle:
    """The best possible: it knows every taste, and every item from the moment that it is published."""

    def __init__(self, traffic: Traffic) -> None:
        self._world, self._repeats, self.items = (
            traffic.world,
            traffic.loop.repeats,
            list(traffic.world.item_ids),
        )
        self._users, self._items = pd.Index(self._world.user_ids), pd.Index(self.items)

    def retrain(self, old_logs: pd.DataFrame, catalogue: pd.DataFrame | None) -> None:
        pass

    def serve(self, users: np.ndarray, times: np.ndarray, histories: list[History], k: int) -> np.ndarray:
        scores = self._world.expected_rewards(self._users.get_indexer(users), times[:, None])
        for page, history in enumerate([] if self._repeats else histories):
            scores[page, self._items.get_indexer([item for item, _ in history])] = -np.inf
        return self._world.item_ids[_best(scores, k)]

    def observe(self, rewards: np.ndarray) -> None:
        pass


def _best(scores: np.ndarray, k: int) -> np.ndarray:
    return np.argpartition(-scores, range(k), axis=1)[:, :k]
