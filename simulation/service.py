"""Runs policies in a simulated world: collects their logs, and measures their true value."""

import numpy as np
import pandas as pd

from .policies import Policy
from .world import World


def collect_logs(world: World, policy: Policy, users: int, pages: int, seed: int) -> pd.DataFrame:
    """One visit by each of `users` new users."""
    random = np.random.default_rng(seed)
    visitors, frames = world.new_users(users, random), []
    for _ in range(pages):
        shown, present, clock = policy(visitors, random), visitors.present.copy(), visitors.clock.copy()
        rewards = world.show(visitors, shown.items, random)
        slots = shown.items.shape[1]
        columns = {
            "user_id": visitors.ids[present].repeat(slots),
            "item_id": world.item_ids[shown.items[present].ravel()],
            "timestamp": clock[present].repeat(slots),
            "reward": rewards[present].ravel().round(3),
            "propensity": shown.propensities[present].ravel(),
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def true_value(world: World, policy: Policy, logging_policy: Policy, users: int, pages: int) -> float:
    """The expected reward per slot of `policy`, in the states that `logging_policy` leads new users to.

    This is what the off-policy estimators estimate. Every policy meets the same users.
    """
    random, policy_random = np.random.default_rng(2**32), np.random.default_rng(2**32 + 1)
    visitors, values = world.new_users(users, random), []
    for _ in range(pages):
        values.append(
            world.expected_reward(visitors, policy(visitors, policy_random).items)[visitors.present]
        )
        world.show(visitors, logging_policy(visitors, random).items, random)
    return float(np.concatenate(values).mean())
