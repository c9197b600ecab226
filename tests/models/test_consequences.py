"""Point 5 of the maths: an item is credited with what it changes, and not with what would have happened."""

import numpy as np
import pandas as pd
import pytest

from topk_reinforce.models.data.return_scale import ReturnScale
from topk_reinforce.models.data.vocabulary import Lookup
from topk_reinforce.models.priors.consequences import item_consequences
from topk_reinforce.models.priors.impressions import read_impressions
from topk_reinforce.models.priors.tiring import tiring_runs

ITEMS, MINUTE, DAY = 20, 60_000, 86_400_000


def visits(ends_visit=0.0, loses_user=0.0, dulls=0.0, keen=False):
    """Pages of one item. What goes wrong follows a click on an item below 5, which keen users alone like."""
    random, users, frames = np.random.default_rng(0), 3000, []
    is_keen, is_lost = keen & (np.arange(users) % 2 == 0), np.zeros(users, bool)
    for day in range(4):
        is_here, mood = ~is_lost & (random.random(users) < 0.6 + 0.3 * is_keen), np.ones(users)
        for page in range(6):
            items, luck = random.integers(ITEMS, size=users), random.random((5, users))
            chances = np.where(keen & (items < 5), 0.8 * is_keen, 0.4 + 0.2 * is_keen) * mood
            clicks = is_here & (luck[0] < chances)
            time = DAY * (20_000 + day) + page * MINUTE + np.arange(users)
            columns = {"user_id": np.arange(users), "item_id": items, "timestamp": time, "reward": clicks * 1}
            frames.append(pd.DataFrame(columns)[is_here])
            is_bad = clicks & (items < 5)
            is_lost |= is_bad & (luck[1] < loses_user)
            is_here &= (luck[2] < 0.8 + 0.1 * is_keen) & ~(is_bad & (luck[3] < ends_visit))
            mood *= 1 - dulls * is_bad
    return pd.concat(frames)


def sample_of(corpus):
    return read_impressions(
        corpus, Lookup(corpus.vocabulary), ReturnScale.of(corpus.summary.splits["train"])
    )[1]


def cost_of_the_first_five(ingest, logs, *overrides):
    corpus = ingest(logs, *overrides)
    sample, summary = sample_of(corpus), corpus.summary
    audiences = np.zeros((ITEMS, 0))
    found = item_consequences(sample, audiences, summary.horizon_hours * 3.6e6, summary.is_discounted, lift=1)
    is_bad = np.array(corpus.vocabulary.item_ids).astype(int) < 5
    return found[~is_bad].mean() - found[is_bad].mean()


@pytest.mark.parametrize(
    ("dials", "truth"), [({"ends_visit": 0.8}, 0.5), ({"loses_user": 0.4}, 0.5), ({"dulls": 0.8}, 0.5)]
)
def test_an_item_is_charged_with_the_visit_that_it_ends_the_user_that_it_loses_or_the_pages_that_it_dulls(
    ingest, dials, truth
):
    assert cost_of_the_first_five(ingest, visits(**dials)) == pytest.approx(truth, rel=0.35)


def test_where_nothing_has_consequences_none_are_found(ingest):
    assert cost_of_the_first_five(ingest, visits()) == 0


def test_an_item_is_not_credited_with_the_keen_users_who_click_it(ingest):
    logs = visits(keen=True)
    later = logs.reward[::-1].groupby(logs.user_id.to_numpy()[::-1]).cumsum()[::-1] - logs.reward.to_numpy()
    naive = later[(logs.reward > 0).to_numpy()].groupby((logs.item_id < 5)[logs.reward > 0].to_numpy()).mean()
    assert naive[True] - naive[False] > 1
    assert abs(cost_of_the_first_five(ingest, logs)) < 0.15


def test_an_item_is_not_credited_with_the_day_on_which_it_was_shown(ingest):
    """On the second day visits are cut short, and the first five items are shown on no other."""
    logs = visits()
    is_that_day, page = logs.timestamp // DAY == 20_001, logs.timestamp % DAY // MINUTE
    logs["item_id"] = np.where(is_that_day, logs.item_id % 5, 5 + logs.item_id % (ITEMS - 5))
    assert abs(cost_of_the_first_five(ingest, logs[~is_that_day | (page < 2)])) < 0.05


def test_a_given_discount_and_horizon_hold(ingest):
    logs = visits(ends_visit=0.8)
    assert cost_of_the_first_five(ingest, logs, "trajectories.discount=0") == 0
    assert 0.05 < cost_of_the_first_five(ingest, logs, "trajectories.discount=0.25") < 0.2
    assert cost_of_the_first_five(ingest, visits(loses_user=0.4), "trajectories.horizon_hours=6") == 0


@pytest.mark.parametrize("tires", [False, True])
def test_a_rest_is_due_only_where_one_more_gain_costs_more_than_it_earns(ingest, tires):
    """A third click in a row bores the user for six pages."""
    random, users, frames = np.random.default_rng(0), np.arange(600), []
    run, bored = np.zeros((2, len(users)), int)
    for page in range(40):
        clicks = (random.random(len(users)) < 0.5) & (bored == 0)
        run = (run + 1) * clicks
        bored = np.where(tires & (run == 3), 6, (bored - 1).clip(min=0))
        columns = {
            "item_id": random.integers(ITEMS, size=len(users)),
            "timestamp": DAY * 20_000 + page * MINUTE,
        }
        frames.append(pd.DataFrame({"user_id": users, "reward": clicks * 1, **columns}))
    rests = np.flatnonzero(tiring_runs(sample_of(ingest(pd.concat(frames))))).tolist()
    assert (2 in rests and set(rests) <= {1, 2}) if tires else rests == []
