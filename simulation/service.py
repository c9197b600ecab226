"""Runs policies in a simulated world: collects their logs, and measures their true value."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import tensorflow as tf

from ..serving.request import default_request
from ..serving.slate import draw_slates, inclusion_probabilities
from .world import Users, World

START_SECONDS = 1_767_225_600  # 2026-01-01
SECONDS_BETWEEN_PAGES = 300
USERS_AT_ONCE = 1000


class Pages(NamedTuple):
    items: np.ndarray  # [users, slots]
    propensities: np.ndarray  # [users, slots] the chance that the item is on the page


Policy = Callable[[Users, np.random.Generator], Pages]


def old_recommender(world: World, slots: int, deterministic_share: float = 0.0) -> Policy:
    """Shows what is popular, leaning a little to the user's interests.

    A share of its pages come instead from a second agent, which always shows the most popular matches.
    """

    def choose(users: Users, random: np.random.Generator) -> Pages:
        scores = world.log_popularity + world.match(users)
        order = np.argsort(-scores, axis=1)
        count = np.full(len(order), slots, np.int32)
        ranked = np.take_along_axis(scores, order, axis=1).astype(np.float32)
        sampled = inclusion_probabilities(ranked, count, np.zeros_like(count)).numpy()
        positions = draw_slates(sampled, random.random(len(order)), slots)[0].numpy()
        positions[random.random(len(order)) < deterministic_share] = np.arange(slots)
        chances = np.take_along_axis(sampled, positions, axis=1)
        propensities = (1 - deterministic_share) * chances + deterministic_share * (positions < slots)
        return Pages(np.take_along_axis(order, positions, axis=1), np.minimum(propensities, 1))

    return choose


def collect_logs(world: World, policy: Policy, users: int, pages: int, seed: int) -> pd.DataFrame:
    """One visit by each of `users` new users, at some time in a week."""
    random = np.random.default_rng(seed)
    frames = []
    for first in range(0, users, USERS_AT_ONCE):
        group = world.new_users(min(USERS_AT_ONCE, users - first), random)
        arrival = START_SECONDS + random.integers(7 * 86_400, size=len(group.ids))
        for page in range(pages):
            shown, present = policy(group, random), group.present.copy()
            rewards = world.show(group, shown.items, random)
            slots = shown.items.shape[1]
            columns = {
                "user_id": group.ids[present].repeat(slots),
                "item_id": world.item_ids[shown.items[present].ravel()],
                "timestamp": (arrival[present] + page * SECONDS_BETWEEN_PAGES).repeat(slots),
                "reward": rewards[present].ravel().round(3),
                "propensity": shown.propensities[present].ravel(),
            }
            frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def served_policy(world: World, module: Any, k: int, greedy: bool = False) -> Policy:
    """`module` is a SlateModule, or one loaded from an export."""
    catalogue = pd.Index([item.encode() for item in world.item_ids])

    def choose(users: Users, random: np.random.Generator) -> Pages:
        rows = len(users.ids)
        history = tf.ragged.constant([world.item_ids[items].tolist() for items in users.histories], tf.string)
        request = default_request(history.to_tensor(), context_columns=0, allow_repeats=False)._replace(
            k=tf.fill([rows], k),
            k_greedy=tf.fill([rows], k if greedy else -1),
            seed=random.integers(2**62, size=rows),
        )
        slates = module.recommend(*request)
        items = catalogue.get_indexer(slates["items"].numpy().ravel()).reshape(rows, k)
        return Pages(items, slates["propensities"].numpy())

    return choose


def best_possible(world: World, slots: int) -> Policy:
    """Knows each user's interests and each item's worth. Like a served model, it does not repeat clicks."""

    def choose(users: Users, random: np.random.Generator) -> Pages:
        rewards = world.expected_reward(users)
        for user, history in enumerate(users.histories):
            rewards[user, history] = -np.inf
        items = np.argpartition(-rewards, slots, axis=1)[:, :slots]
        return Pages(items, np.ones(items.shape))

    return choose


def true_value(world: World, policy: Policy, users: Users, seed: int = 0) -> float:
    """The expected reward per slot of one page for each of `users`."""
    pages = policy(users, np.random.default_rng(seed))
    return float(np.take_along_axis(world.expected_reward(users), pages.items, axis=1).mean())


def returning_users(world: World, policy: Policy, count: int, pages: int, seed: int) -> Users:
    """New users after `pages` pages of `policy`."""
    random = np.random.default_rng(seed)
    users = world.new_users(count, random)
    for _ in range(pages):
        world.show(users, policy(users, random).items, random)
    return users
