"""A simulated service in which order and consequences matter. Each trait is a dial of `Visits`.

Users come for visits of several pages. A policy is scored by playing one more whole visit, seeing its own
clicks. The old recommender half knows tastes and appeal, and follows the last click.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from .production import HOUR_MS, START_MS

PAGE_MS, VISIT_MS = 60_000, 24 * HOUR_MS
LOYALTY = 0.7

Impressions = list[tuple[str, int, float]]
"""What a user was shown, with epoch milliseconds and rewards, oldest first."""
Player = Callable[..., np.ndarray]
"""From users' impressions, the time and the size of a page, to [users, slots] item ids."""


@dataclass(frozen=True)
class Visits:
    users: int = 2500
    items: int = 1200
    topics: int = 20
    visits: int = 10
    pages: int = 8
    """The most in one visit."""
    slots: int = 6
    base_logit: float = -4.2
    taste: float = 2.5
    """What a user's main topic adds to the logit of a click. A lesser one adds 0.6 of that."""
    intent: float = 0.0
    """What is added to the one topic that a visit is about."""
    sequels: float = 0.0
    """What is added to the one item that goes after the user's last click."""
    bait: float = 0.0
    """The chance that a click on bait ends the visit. A fifth of the items are bait, and draw more clicks."""
    churn: float = 0.0
    """The chance that after a click on bait the user never comes back."""
    tiring: float = 0.0
    """What each click of a visit takes off its topic, for the rest of the visit."""
    choice: bool = False
    """Whether a user reads down a page, and leaves it at their first click."""
    groups: int = 0
    """Each user is in one of so many, and has its main topic 70% of the time."""


@dataclass
class _Visitors:
    """Arrays have one row for each user."""

    intent: np.ndarray
    last_click: np.ndarray  # −1 before the visit's first
    topic_clicks: np.ndarray  # [users, topics] in this visit
    is_clicked: np.ndarray  # [users, items] ever


class _Page(NamedTuple):
    """One for each user who is still there."""

    users: np.ndarray
    items: np.ndarray  # [users, slots]
    clicks: np.ndarray
    chances: np.ndarray
    is_lost: np.ndarray  # [users] for good
    time: int


Chooser = Callable[[np.ndarray, _Visitors, int], np.ndarray]


class VisitWorld:
    def __init__(self, dials: Visits, seed: int) -> None:
        random = np.random.default_rng(seed)
        self.dials, self._seed = dials, seed
        self.item_ids = np.array([f"item{item}" for item in random.permutation(dials.items)], object)
        self.topic, self.sequel = (
            random.integers(dials.topics, size=dials.items),
            random.permutation(dials.items),
        )
        self.is_bait = random.random(dials.items) < 0.2 * bool(dials.bait or dials.churn)
        main, lesser, *others = np.eye(dials.topics)[random.integers(dials.topics, size=(4, dials.users))]
        self._of_groups = np.eye(dials.topics)[: dials.groups]
        self.group = np.zeros(dials.users, int)
        if dials.groups:
            self.group, main = self._in_groups(main, np.random.default_rng([seed, 4]))
        self._tastes = dials.taste * np.maximum(main, 0.6 * lesser)
        self._believed_tastes = 0.7 * (self._tastes + dials.taste * np.maximum(others[0], 0.6 * others[1]))
        appeal, rumour = random.normal(0, 0.7, (2, dials.items))
        self._appeal = appeal + self.is_bait
        self._believed_appeal = 0.7 * (self._appeal + rumour)
        self._attention = np.linspace(1, 0.5, dials.slots)
        self.end_ms = START_MS + dials.visits * VISIT_MS
        self.logs, self._is_clicked = self._collect_logs()

    def play(self, player: Player, users: int = 1000, knows_users: bool = False) -> float:
        """Clicks in one more visit of the first `users`, who are never shown a click again.

        A player that `knows_users` gets their ids too.
        """
        return self._play(player, users, -1, knows_users)[0]

    def return_per_slot(self, player: Player, users: int = 500) -> float:
        """What a slot earns, now and later in its visit: what the visit loses if its page goes unseen."""
        clicks, pages = self._play(player, users, -1)
        losses = [clicks - self._play(player, users, page)[0] for page in range(self.dials.pages)]
        return sum(losses) / pages / self.dials.slots

    def _play(
        self, player: Player, users: int, unseen_page: int, knows_users: bool = False
    ) -> tuple[float, float]:
        """The clicks and the pages of a visit."""
        count, rows = min(users, self.dials.users), pd.Index(self.item_ids)
        histories: list[Impressions] = [[] for _ in range(count)]
        known = self.logs[self.logs.user_id < count]
        for user, *event in known[["user_id", "item_id", "timestamp", "reward"]].itertuples(index=False):
            histories[user].append(tuple(event))

        def choose(present: np.ndarray, _: _Visitors, time: int) -> np.ndarray:
            slates = player(
                [histories[user] for user in present], time, self.dials.slots, *[present] * knows_users
            )
            return rows.get_indexer(slates.ravel()).reshape(slates.shape)

        sizes = []

        def observe(page: _Page) -> None:
            sizes.append(len(page.users))
            for user, items, clicks in zip(page.users, self.item_ids[page.items], page.clicks, strict=True):
                histories[user] += [(item, page.time, 1.0 * r) for item, r in zip(items, clicks, strict=True)]

        return self._score(count, choose, observe, unseen_page), sum(sizes) / count

    def first_page(self, items: np.ndarray, groups: np.ndarray) -> float:
        """The expected clicks of new users of these groups, on their pages of item ids."""
        rates = self._rates_of_groups()[
            groups[:, None], pd.Index(self.item_ids).get_indexer(items.ravel()).reshape(items.shape)
        ]
        return float((rates @ self._attention).mean())

    def best_first_pages(self, knows_group: bool) -> np.ndarray:
        """[groups, slots]"""
        rates = self._rates_of_groups()
        rates = rates if knows_group else np.tile(rates.mean(axis=0), (len(rates), 1))
        return self.item_ids[np.argsort(-rates, axis=1)[:, : self.dials.slots]]

    def _rates_of_groups(self) -> np.ndarray:
        """[groups, items] Over every pair of a main and a lesser topic."""
        topics = np.eye(self.dials.topics)
        tastes = self.dials.taste * np.maximum(topics[:, None], 0.6 * topics)
        by_main = expit(self.dials.base_logit + tastes[..., self.topic] + self._appeal).mean(axis=1)
        return (LOYALTY * self._of_groups + (1 - LOYALTY) / len(topics)) @ by_main

    def _in_groups(self, main: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        group = random.integers(self.dials.groups, size=len(main))
        return group, np.where(random.random((len(main), 1)) < LOYALTY, self._of_groups[group], main)

    def old_value(self, users: int = 1000) -> float:
        random = np.random.default_rng([self._seed, 3])
        return self._score(
            min(users, self.dials.users), lambda present, state, _: self._old_pages(present, state, random)
        )

    def informed_value(self, users: int = 1000) -> float:
        """Of a policy that reads the hidden values, and shows no bait."""

        def choose(present: np.ndarray, state: _Visitors, _: int) -> np.ndarray:
            logits = np.where(self.is_bait, -np.inf, self._logits(present, state))
            return np.argsort(-logits, axis=1)[:, : self.dials.slots]

        return self._score(min(users, self.dials.users), choose)

    def _score(
        self,
        users: int,
        choose: Chooser,
        observe: Callable[[_Page], None] | None = None,
        unseen_page: int = -1,
    ) -> float:
        """Of expected clicks. With churn, it is the mean over as many visits as the logs have."""
        random, total, lost = np.random.default_rng([self._seed, 2]), 0.0, 0
        state = self._arrive(self._is_clicked[:users].copy(), random)
        for page in self._visit(np.arange(users), state, choose, self.end_ms, random, unseen_page):
            total, lost = total + page.chances.sum(), lost + page.is_lost.sum()
            if observe:
                observe(page)
        stays = 1 - lost / users
        return total / users * float(np.mean(stays ** np.arange(self.dials.visits)))

    def _collect_logs(self) -> tuple[pd.DataFrame, np.ndarray]:
        dials, random, frames = self.dials, np.random.default_rng([self._seed, 1]), []
        is_clicked, is_gone = np.zeros((dials.users, dials.items), bool), np.zeros(dials.users, bool)
        for visit in range(dials.visits):
            arrivals = START_MS + visit * VISIT_MS + random.integers(VISIT_MS // 2, size=dials.users)
            for users, items, clicks, _, is_lost, time in self._visit(
                np.flatnonzero(~is_gone),
                self._arrive(is_clicked, random),
                lambda present, state, _: self._old_pages(present, state, random),
                0,
                random,
            ):
                is_gone[users[is_lost]] = True
                columns = {
                    "user_id": users.repeat(dials.slots),
                    "item_id": self.item_ids[items.ravel()],
                    "timestamp": (arrivals[users] + time).repeat(dials.slots),
                    "reward": clicks.ravel().astype(int),
                    "position": np.tile(np.arange(1, dials.slots + 1), len(users)),
                }
                frames.append(pd.DataFrame(columns))
        return pd.concat(frames, ignore_index=True), is_clicked

    def _arrive(self, is_clicked: np.ndarray, random: np.random.Generator) -> _Visitors:
        """A visit is about one of the user's own topics more often than not."""
        users = len(is_clicked)
        intent = np.argmax(
            1.5 * self._tastes[:users] + random.gumbel(size=(users, self.dials.topics)), axis=1
        )
        return _Visitors(intent, np.full(users, -1), np.zeros((users, self.dials.topics)), is_clicked)

    def _visit(
        self,
        users: np.ndarray,
        state: _Visitors,
        choose: Chooser,
        start: int,
        random: np.random.Generator,
        unseen_page: int = -1,
    ) -> Iterator[_Page]:
        dials = self.dials
        for time in range(start, start + dials.pages * PAGE_MS, PAGE_MS):
            if not len(users):
                return
            items = choose(users, state, time)
            chances = expit(np.take_along_axis(self._logits(users, state), items, axis=1)) * self._attention
            chances *= time != start + unseen_page * PAGE_MS
            # Drawn for everyone, so that each policy meets the same luck.
            luck = random.random((len(state.intent), dials.slots + 3))[users]
            clicks = luck[:, 3:] < chances
            if dials.choice:
                clicks &= clicks.cumsum(axis=1) == 1
                chances[:, 1:] *= np.cumprod(1 - chances, axis=1)[:, :-1]
            for slot in range(dials.slots):
                who, item = users[clicks[:, slot]], items[clicks[:, slot], slot]
                state.last_click[who], state.is_clicked[who, item] = item, True
                state.topic_clicks[who, self.topic[item]] += 1
            baits = (clicks & self.is_bait[items]).sum(axis=1)
            is_lost = luck[:, 0] > (1 - dials.churn) ** baits
            yield _Page(users, items, clicks, chances, is_lost, time)
            stays = luck[:, 1] < np.where(clicks.any(axis=1), 0.85, 0.78)
            users = users[stays & (luck[:, 2] < (1 - dials.bait) ** baits)]

    def _logits(self, users: np.ndarray, state: _Visitors) -> np.ndarray:
        """[users, items] Nobody clicks an item twice."""
        dials = self.dials
        of_topics = (
            self._tastes[users] * (0.5 if dials.intent else 1) - dials.tiring * state.topic_clicks[users]
        )
        of_topics[np.arange(len(users)), state.intent[users]] += dials.intent
        logits = dials.base_logit + of_topics[:, self.topic] + self._appeal
        (rows,) = np.nonzero(state.last_click[users] >= 0)
        logits[rows, self.sequel[state.last_click[users[rows]]]] += dials.sequels
        return np.where(state.is_clicked[users], -np.inf, logits)

    def _old_pages(self, users: np.ndarray, state: _Visitors, random: np.random.Generator) -> np.ndarray:
        """It leans to the last click's topic, and often shows its sequel."""
        beliefs = self._believed_tastes[users][:, self.topic] + self._believed_appeal
        (rows,) = np.nonzero(state.last_click[users] >= 0)
        last = state.last_click[users[rows]]
        beliefs[rows] += 1.5 * (self.topic == self.topic[last, None])
        beliefs[rows, self.sequel[last]] += self.dials.sequels * (1 + random.random(len(rows)))
        drawn = np.where(state.is_clicked[users], -np.inf, beliefs + random.gumbel(size=beliefs.shape))
        items = np.argpartition(-drawn, self.dials.slots, axis=1)[:, : self.dials.slots]
        return np.take_along_axis(items, np.argsort(-np.take_along_axis(beliefs, items, 1), axis=1), 1)
