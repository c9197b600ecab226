"""Faults in the logs that must stop a push, and ordinary changes that must not."""

import numpy as np
import pandas as pd
import pytest

from topk_reinforce.evaluation.data_checks import baseline_of, find_breaks

DAY = 86_400


def days(first, last, rows=1000, rate=0.15):
    random = np.random.default_rng([first, last])
    count = rows * (last - first)
    return pd.DataFrame(
        {
            "user_id": [f"u{number}" for number in random.integers(300, size=count)],
            "item_id": (40 * first + random.integers(200, size=count)).astype(str),
            "timestamp": 1_700_006_400 + random.integers(first * DAY, last * DAY, count),
            "reward": (random.random(count) < rate) * random.lognormal(3, 1, count),
        }
    )


FAULTS = {
    "Rewards have stopped": lambda logs: logs.assign(reward=0.0),
    "Ignored impressions are missing": lambda logs: (
        logs[logs.reward > 0]
        .sample(len(logs), replace=True, random_state=0)
        .assign(timestamp=logs.timestamp.to_numpy())
    ),
    "Rewards look inverted": lambda logs: logs.assign(
        reward=(logs.reward == 0) * np.resize(logs.reward[logs.reward > 0], len(logs))
    ),
    "A feed was sent twice": lambda logs: pd.concat([logs, logs]),
    "The unit of the rewards has changed": lambda logs: logs.assign(reward=logs.reward / 60),
    "The format of the item ids has changed": lambda logs: logs.assign(item_id=logs.item_id + ".0"),
    "The format of the user ids has changed": lambda logs: logs.assign(
        user_id="user_" + logs.user_id.str[1:]
    ),
}


@pytest.fixture
def profiles(ingest):
    return lambda *frames, settings=(): ingest(pd.concat(frames), *settings).summary.profiles


@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_is_named_with_its_date_until_it_is_accepted(profiles, cause):
    sound, fault = days(0, 6), FAULTS[cause]
    in_service, broken = baseline_of(profiles(sound), False, None), profiles(sound, fault(days(6, 7)))
    for baseline in (None, in_service):
        (finding,) = find_breaks(broken, baseline)
        assert finding.startswith(cause)
        assert "since about 2023-11-20 2" in finding or "since about 2023-11-21 0" in finding
    accepted, later = (
        baseline_of(broken, True, in_service),
        profiles(sound, fault(days(6, 7)), fault(days(7, 9))),
    )
    assert find_breaks(later, accepted) == []
    assert find_breaks(later, baseline_of(later, False, accepted)) == []


@pytest.mark.parametrize("cause", list(FAULTS)[1:])
def test_a_fault_of_the_whole_window_is_found_against_the_model_in_service(profiles, cause):
    baseline = baseline_of(profiles(days(0, 2)), False, None)
    (finding,) = find_breaks(profiles(FAULTS[cause](days(2, 3))), baseline)
    assert finding.startswith(cause)


def test_a_fault_that_each_run_adds_little_to_is_found_once_it_matters(profiles):
    baseline, found = None, []
    for silent in (0, 100, 200, 600):
        now = profiles(days(0, 6), days(6, 7).assign(reward=0.0).nsmallest(silent, "timestamp"))
        found.append(bool(find_breaks(now, baseline)))
        baseline = baseline_of(now, False, baseline)
    assert found == [False, False, False, True]


def test_growth_weekends_new_items_and_a_better_model_are_no_fault(profiles):
    week = [days(day, day + 1, int(300 * 1.3**day), 0.3 if day % 7 > 4 else 0.15) for day in range(10)]
    better = days(10, 11, 6000, rate=0.45)
    assert find_breaks(profiles(*week, better), baseline_of(profiles(*week[:3]), False, None)) == []


def test_a_real_rise_of_the_reward_rate_is_no_fault(profiles):
    before, after = days(0, 6, rate=0.12), days(6, 8, rate=0.79)
    baseline = baseline_of(profiles(before), False, None)
    assert find_breaks(profiles(before, after), baseline) == find_breaks(profiles(after), baseline) == []


def test_copies_that_are_dropped_are_no_fault(profiles):
    assert (
        find_breaks(profiles(days(0, 3), days(3, 4), days(3, 4), settings=["logs.duplicates=drop"]), None)
        == []
    )
