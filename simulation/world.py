"""A simulated service whose true values are known.

Users have interests that drift. Items have a topic and a worth. A shown item is clicked with a
probability that grows with its match to the user's interests, and a click earns the item's worth.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

START_SECONDS = 1_767_225_600  # 2026-01-01
SECONDS_BETWEEN_PAGES = 300
EVERY_ITEM = slice(None)
FULL_MATCH_COSINE = 0.75


@dataclass(frozen=True)
class WorldShape:
    items: int = 1000
    topics: int = 10
    skew: float = 1.0
    """The old recommender shows the item of popularity rank r in proportion to r^−skew."""
    drift: float = 0.02
    """The chance, after each page, that one of a user's two interests changes."""
    bait_share: float = 0.0
    """The share of items that are worth half as much again, but end the visit of whoever clicks."""
    factors: int = 0
    """If set, topics and items are directions in this many dimensions, and they match by degrees."""
    reward_noise: float = 0.0
    """The σ of a lognormal factor on each reward, whose mean is 1."""


@dataclass
class Users:
    ids: np.ndarray  # [users] text
    interests: np.ndarray  # [users, 2] a main topic and a lesser one
    histories: list[list[int]]  # the clicked items
    click_times: list[list[int]]
    clock: np.ndarray  # [users] epoch seconds
    present: np.ndarray  # [users] false after a click on bait


class World:
    def __init__(self, shape: WorldShape, seed: int) -> None:
        random = np.random.default_rng(seed)
        self.shape = shape
        self.topic = random.integers(shape.topics, size=shape.items)
        self.item_ids = np.array([f"topic{topic}-{item}" for item, topic in enumerate(self.topic)], object)
        self.is_bait = random.random(shape.items) < shape.bait_share
        self.worth = random.lognormal(0.0, 0.5, shape.items) * np.where(self.is_bait, 1.5, 1.0)
        # Popularity says nothing of worth, which is the bias that the correction has to undo.
        self.log_popularity = -shape.skew * np.log(random.permutation(shape.items) + 1.0)
        self._appeal = random.normal(0.0, 0.5, shape.items)
        self._affinity = np.arange(shape.topics)[:, None] == self.topic
        if shape.factors:
            topics, items = (
                random_directions(count, shape.factors, random) for count in self._affinity.shape
            )
            self._affinity = np.clip(topics @ items.T / FULL_MATCH_COSINE, 0, None) ** 2
        self._next_user = 0

    def new_users(self, count: int, random: np.random.Generator) -> Users:
        ids = np.array([f"user{self._next_user + offset}" for offset in range(count)], object)
        self._next_user += count
        interests = random.integers(self.shape.topics, size=(count, 2))
        arrival = START_SECONDS + random.integers(7 * 86_400, size=count)
        return Users(ids, interests, [[] for _ in ids], [[] for _ in ids], arrival, np.ones(count, bool))

    def match(self, interests: np.ndarray, items: np.ndarray | slice = EVERY_ITEM) -> np.ndarray:
        """[users, items] 1 for the main topic, 0.6 for the lesser one, and 0 otherwise."""
        columns = np.arange(self.shape.items)[items]
        main, lesser = (self._affinity[interests[:, [place]], columns] for place in range(2))
        return np.maximum(main, 0.6 * lesser)

    def click_probability(self, users: Users, items: np.ndarray | slice = EVERY_ITEM) -> np.ndarray:
        return expit(-2.8 + 3.3 * self.match(users.interests, items) + self._appeal[items])

    def expected_reward(self, users: Users, items: np.ndarray | slice = EVERY_ITEM) -> np.ndarray:
        return self.click_probability(users, items) * self.worth[items]

    def show(self, users: Users, pages: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Show each user a page [users, slots], move the users on, and return the rewards."""
        clicked = (random.random(pages.shape) < self.click_probability(users, pages)) & users.present[:, None]
        for user in np.flatnonzero(clicked.any(axis=1)):
            # By id, which is how ingestion orders the events of one moment.
            items = sorted(pages[user, clicked[user]], key=self.item_ids.__getitem__)
            users.histories[user] += items
            users.click_times[user] += [users.clock[user]] * len(items)
        users.clock += SECONDS_BETWEEN_PAGES
        users.present &= ~(clicked & self.is_bait[pages]).any(axis=1)
        (drifting,) = np.nonzero(random.random(len(pages)) < self.shape.drift)
        changed = random.integers(2, size=len(drifting))
        users.interests[drifting, changed] = random.integers(self.shape.topics, size=len(drifting))
        noise = self.shape.reward_noise
        luck = random.lognormal(-(noise**2) / 2, noise, pages.shape) if noise else 1.0
        return clicked * self.worth[pages] * luck


def random_directions(count: int, dimensions: int, random: np.random.Generator) -> np.ndarray:
    vectors = random.normal(size=(count, dimensions))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
