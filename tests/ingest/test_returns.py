"""Point 6 of the maths: returns over a horizon, and at the end of the log."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import log_frame, read_targets

from topk_reinforce.ingest.trajectories.returns import discounted_sums

HOUR = 3600
SETTINGS = "trajectories.discount=0.5", "trajectories.horizon_hours=2"


def test_a_return_discounts_the_later_pages_inside_the_horizon(ingest):
    logs = log_frame(
        ("u", "a", 0, 1),
        ("u", "unrewarded", 60, 0),
        ("u", "b1", HOUR, 2),
        ("u", "b2", HOUR, 4),
        ("u", "c", 2 * HOUR, 8),
        ("u", "d", 2 * HOUR + 1, 16),
        ("v", "other", 60, 1000),
        ("v", "end", 100 * HOUR, 0),
    )
    returns = read_targets(ingest(logs, *SETTINGS)).set_index("item")["return"].to_dict()
    assert returns == {
        "a": 1 + (2 + 4) / 2 + 8 / 4,
        "unrewarded": 0,
        "b1": 2 + 8 / 2 + 16 / 4,
        "b2": 4 + 8 / 2 + 16 / 4,
        "c": 8 + 16 / 2,
        "d": 16,
        "other": 1000,
        "end": 0,
    }


@pytest.mark.parametrize("hours", [12, 1], ids=["longer than the horizon", "shorter"])
def test_events_near_the_end_of_the_log_do_not_look_worse(ingest, hours):
    random = np.random.default_rng(0)
    rows = 4000 * hours
    logs = pd.DataFrame(
        {
            "user_id": random.integers(2000, size=rows),
            "item_id": "a",
            "timestamp": random.integers(hours * HOUR, size=rows),
            "reward": 1,
        }
    )
    targets = read_targets(ingest(logs, "trajectories.discount=0.9", "trajectories.horizon_hours=2"))
    early = targets["return"][targets.time < 0.2 * hours * HOUR * 1000].mean()
    last = targets["return"][targets.time > (hours * HOUR - 600) * 1000].mean()
    assert early > 2  # Without completion, the last events' returns would be little over 1.
    assert last == pytest.approx(early, rel=0.05)


def test_a_time_split_keeps_held_out_rewards_out_of_training_returns(ingest):
    def training_returns(last_reward):
        logs = log_frame(*[("u", "a", minute * 60, 1) for minute in range(9)], ("u", "z", 540, last_reward))
        return read_targets(ingest(logs, *SETTINGS, "split.by=time", "split.holdout=0.1"))["return"].tolist()

    assert len(training_returns(1)) == 9
    assert training_returns(1) == training_returns(1000)


@given(st.lists(st.integers(-5, 5), min_size=1, max_size=40), st.sampled_from([0, 0.3, 1]), st.randoms())
def test_discounted_sums_equal_the_definition(values, discount, random):
    counts = [random.randint(0, len(values) - 1 - start) for start in range(len(values))]
    expected = [
        sum(discount**step * values[start + step] for step in range(1, count + 1))
        for start, count in enumerate(counts)
    ]
    assert discounted_sums(np.array(values), np.array(counts), discount) == pytest.approx(expected)


def test_a_huge_reward_does_not_round_away_a_neighbours_small_one():
    assert discounted_sums(np.array([0, 1e30, 0, 1e-3]), np.array([1, 0, 1, 0]), 1.0)[2] == 1e-3
