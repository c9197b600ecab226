"""Simulated services with the traits of real ones. Each trait is a dial of `Service`.

A shown item is clicked with probability σ(match + appeal) × attention[position] × freshness(age). The old
recommender is competent: it partly knows tastes and appeal, and shows only its own favourites, best first.
"""

import copy
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from .world import START_SECONDS, random_directions

START_MS = 1000 * START_SECONDS
HOUR_MS = 3_600_000
# Items that age have been arriving for this many half-lives when the logs begin.
HALF_LIVES_BEFORE = 3
NEWTON_STEPS = 4


@dataclass(frozen=True)
class Service:
    items: int = 5000
    users: int = 4000
    pages: float = 28
    """A user's mean number of pages. Some have several times as many as others."""
    slots: int = 8
    days: float = 10
    tastes: Literal["topics", "factors"] = "topics"
    """Each user likes two of the items' topics, or each user and item is a direction of its own."""
    dimensions: int = 12
    """How many topics or factors there are."""
    taste_strength: float = 2.5
    """What a perfect match adds to the logit of a click."""
    appeal_spread: float = 0.7
    base_logit: float = -3.3
    knowledge: float = 0.7
    """The correlation of the old recommender's beliefs with the truth. At 0.7 it knows half the variance."""
    pool: int = 300
    """It samples each page from this many of its favourites for the user."""
    last_attention: float = 0.2
    """The attention that the last position gets, against the first."""
    attention: Literal["power", "linear"] = "power"
    half_life_hours: float | None = None
    """If set, items arrive all the time, and their appeal halves this fast."""
    dislikes: bool = False
    """Whether each user also has a taste that they punish, with a reward of −1."""
    size_spread: float = 0.0
    """Of the log of a click's reward, as with watch time. The items' means differ by a third of this."""


class ProductionWorld:
    def __init__(self, service: Service, seed: int) -> None:
        random = np.random.default_rng(seed)
        self.service, self._seed = service, seed
        self.item_ids = np.array([f"item{item}" for item in random.permutation(service.items)], object)
        self.user_ids = np.array([f"user{user}" for user in range(service.users)], object)
        self.end_ms = START_MS + int(24 * service.days * HOUR_MS)
        self.topic = random.integers(service.dimensions, size=service.items)
        self._vectors = self._draw_items(random)
        self._tastes, others = self._draw_tastes(random), self._draw_tastes(random)
        self.distaste = np.argmin(self._tastes + 1e-3 * random.random(self._tastes.shape), axis=1)
        self._appeal, rumour = random.normal(0, service.appeal_spread, (2, service.items))
        known, unknown = service.knowledge, np.sqrt(1 - service.knowledge**2)
        self._believed_tastes = known * self._tastes + unknown * others
        self._believed_appeal = known * self._appeal + unknown * rumour
        before = int(HALF_LIVES_BEFORE * (service.half_life_hours or 0) * HOUR_MS)
        arrivals = random.integers(START_MS - before, self.end_ms, service.items)
        self.published_ms = arrivals if service.half_life_hours else np.full(service.items, START_MS)
        self._sizes = np.random.default_rng([seed, 5]).lognormal(0, service.size_spread / 3, service.items)
        places = np.arange(service.slots)
        self.attention = {
            "power": service.last_attention ** (np.log(places + 1) / np.log(service.slots)),
            "linear": np.linspace(1, service.last_attention, service.slots),
        }[service.attention]

    def until(self, time_ms: int) -> "ProductionWorld":
        """The same world, with an earlier end."""
        earlier = copy.copy(self)
        earlier.end_ms = time_ms
        return earlier

    def collect_logs(self) -> pd.DataFrame:
        """What the old recommender showed. Times are epoch milliseconds, and positions count from 1."""
        service, random, parts = self.service, np.random.default_rng([self._seed, 1]), []
        activity = random.gamma(3.0, (service.pages - 1) / 3.0, service.users)
        for user, pages in enumerate(1 + random.poisson(activity)):
            times = np.sort(random.integers(START_MS, self.end_ms, pages))
            items, propensities = self._old_pages(user, times, random)
            rewards, _ = self.react(np.array([user]), items, times, random)
            rows = (user, items, times[:, None], rewards, propensities)
            parts.append([values.ravel() for values in np.broadcast_arrays(*rows)])
        users, items, times, rewards, propensities = map(np.concatenate, zip(*parts, strict=True))
        columns = {"user_id": self.user_ids[users], "item_id": self.item_ids[items], "timestamp": times}
        positions = np.arange(len(users)) % service.slots + 1
        return pd.DataFrame(columns | {"reward": rewards, "position": positions, "propensity": propensities})

    def react(
        self, users: np.ndarray, items: np.ndarray, times: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """[pages, slots] The pages' rewards, and what was to be expected. One user may stand for all."""
        seen = self.attention * np.exp(self._log_freshness(times[:, None], items))
        like, dislike = (chances * seen for chances in self._reactions(users, items))
        draws = random.random(items.shape)
        gains, spread = (draws < like).astype(int), self.service.size_spread
        if spread:
            gains = gains * self._sizes[items] * random.lognormal(-(spread**2) / 2, spread, items.shape)
        return gains - (draws > 1 - dislike), like * self._sizes[items] - dislike

    def expected_rewards(self, users: np.ndarray, times: np.ndarray | None = None) -> np.ndarray:
        """[users, items] In the first position, at `times` or else at the end of the logs."""
        like, dislike = self._reactions(users)
        return (like * self._sizes - dislike) * np.exp(
            self._log_freshness(self.end_ms if times is None else times, slice(None))
        )

    def worth(self, slates: pd.DataFrame) -> float:
        """The true reward per slot of full pages as the logs end. It takes what `recommend_for` gives."""
        users, items = (
            pd.Index(self.user_ids).get_indexer(slates.user_id),
            pd.Index(self.item_ids).get_indexer(slates.item_id),
        )
        distinct, place = np.unique(users, return_inverse=True)
        return float(
            (self.expected_rewards(distinct)[place, items] * self.attention[slates["rank"] - 1]).mean()
        )

    def old_slates(self, users: np.ndarray) -> np.ndarray:
        """[users, slots] What the old recommender shows at the end of the logs."""
        random = np.random.default_rng([self._seed, 2])
        return np.concatenate([self._old_pages(user, np.array([self.end_ms]), random)[0] for user in users])

    def _draw_items(self, random: np.random.Generator) -> np.ndarray:
        if self.service.tastes == "topics":
            return np.eye(self.service.dimensions)[self.topic]
        return random_directions(self.service.items, self.service.dimensions, random)

    def _draw_tastes(self, random: np.random.Generator) -> np.ndarray:
        users, dimensions = self.service.users, self.service.dimensions
        if self.service.tastes == "factors":
            # The best of thousands of random directions has a cosine of about 3/√d.
            return random_directions(users, dimensions, random) * np.sqrt(dimensions) / 2.5
        main, lesser = np.eye(dimensions)[random.integers(dimensions, size=(2, users))]
        return np.maximum(main, 0.6 * lesser)

    def _reactions(self, users: np.ndarray, items: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """[users, items] The chances of a like and of a dislike, with full attention on a new item."""
        service, tastes = self.service, self._tastes[users]
        if items is None:
            items = np.arange(service.items)
            match = tastes @ self._vectors.T
        else:
            match = (tastes[:, None] * self._vectors[items]).sum(axis=2)
        like = expit(service.base_logit + service.taste_strength * match + self._appeal[items])
        if not service.dislikes:
            return like, np.zeros_like(like)
        aversion = (
            service.base_logit + service.taste_strength * self._vectors[items, self.distaste[users, None]]
        )
        return like, expit(aversion + 1) * (1 - like)

    def _log_freshness(self, time_ms: np.ndarray | int, items: np.ndarray | slice) -> np.ndarray:
        hours = (time_ms - self.published_ms[items]) / HOUR_MS
        return np.where(hours < 0, -np.inf, -np.log(2) * hours / (self.service.half_life_hours or np.inf))

    def _old_pages(
        self, user: int, times: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The items, and the chance that each had of being on its page."""
        service = self.service
        beliefs = service.taste_strength * self._vectors @ self._believed_tastes[user] + self._believed_appeal
        moments = times if service.half_life_hours else times[:1]
        beliefs = beliefs + self._log_freshness(moments[:, None], slice(None))
        pool = np.argpartition(-beliefs, service.pool - 1, axis=1)[:, : service.pool]
        beliefs, pool = (
            np.broadcast_to(values, (len(times), service.pool))
            for values in (np.take_along_axis(beliefs, pool, axis=1), pool)
        )
        drawn = np.argsort(-beliefs - random.gumbel(size=pool.shape), axis=1)[:, : service.slots]
        best_first = np.argsort(-np.take_along_axis(beliefs, drawn, axis=1), axis=1)
        drawn = np.take_along_axis(drawn, best_first, axis=1)
        chances = _inclusion(beliefs, service.slots)
        return np.take_along_axis(pool, drawn, axis=1), np.take_along_axis(chances, drawn, axis=1)


def _inclusion(logits: np.ndarray, slots: int) -> np.ndarray:
    """Of draws from a softmax without replacement: very nearly 1 − exp(−t · p), for the t that fits."""
    shares, draws = softmax(logits, axis=1), np.full((len(logits), 1), float(slots))
    for _ in range(NEWTON_STEPS):
        missed = np.exp(-draws * shares)
        draws += (slots - (1 - missed).sum(1, keepdims=True)) / (shares * missed).sum(1, keepdims=True)
    return -np.expm1(-draws * shares)
