"""The recommenders that a simulated service can run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import tensorflow as tf

from ..serving.export.request import default_request
from ..serving.export.slate import draw_slates, inclusion_probabilities
from .world import Users, World


class Pages(NamedTuple):
    items: np.ndarray  # [users, slots]
    propensities: np.ndarray  # [users, slots] the chance that the item is on the page


Policy = Callable[[Users, np.random.Generator], Pages]


def old_recommender(world: World, slots: int, deterministic_share: float = 0.0) -> Policy:
    """Samples what is popular, leaning a little to the user's interests.

    A share of its pages come instead from a second agent, which always shows the top of the same ranking.
    """
    topics = world.shape.topics
    every_taste = np.indices((topics, topics)).reshape(2, -1).T
    scores = world.log_popularity + world.match(every_taste)
    ranking = np.argsort(-scores, axis=1)
    k = np.full(len(scores), slots, np.int32)
    ranked_scores = np.take_along_axis(scores, ranking, axis=1).astype(np.float32)
    inclusion = inclusion_probabilities(ranked_scores, k, np.zeros_like(k)).numpy()

    def choose(users: Users, random: np.random.Generator) -> Pages:
        taste = users.interests @ [topics, 1]
        positions = draw_slates(inclusion[taste], random.random(len(taste)), slots)[0].numpy()
        positions[random.random(len(taste)) < deterministic_share] = np.arange(slots)
        sampled = inclusion[taste[:, None], positions]
        propensities = (1 - deterministic_share) * sampled + deterministic_share * (positions < slots)
        return Pages(ranking[taste[:, None], positions], np.minimum(propensities, 1))

    return choose


def served_model(world: World, module: Any, k: int, k_greedy: int = -1) -> Policy:
    """`module` is a SlateModule, or one loaded from an export."""
    catalogue = pd.Index([item.encode() for item in world.item_ids])

    def choose(users: Users, random: np.random.Generator) -> Pages:
        rows, events = len(users.ids), max(1, *map(len, users.histories))
        history, times = np.full((rows, events), "", object), np.zeros((rows, events), np.int64)
        for row, items in enumerate(users.histories):
            history[row, : len(items)], times[row, : len(items)] = (
                world.item_ids[items],
                users.click_times[row],
            )
        request = default_request(tf.constant(history), context_columns=0, allow_repeats=False)._replace(
            history_times=times * 1000,
            k=tf.fill([rows], k),
            k_greedy=tf.fill([rows], k_greedy),
            seed=random.integers(2**62, size=rows),
        )
        slates = module.slates(*request)
        items = catalogue.get_indexer(slates["items"].numpy().ravel()).reshape(rows, k)
        return Pages(items, slates["propensities"].numpy())

    return choose


def best_possible(world: World, k: int) -> Policy:
    """Knows each user's interests and each item's worth. Like a served model, it does not repeat clicks."""

    def choose(users: Users, random: np.random.Generator) -> Pages:
        rewards = world.expected_reward(users)
        for user, history in enumerate(users.histories):
            rewards[user, history] = -np.inf
        items = np.argpartition(-rewards, k, axis=1)[:, :k]
        return Pages(items, np.ones(items.shape))

    return choose
