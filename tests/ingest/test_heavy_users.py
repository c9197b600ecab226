"""No user may outweigh the others, and no heavy user of an ordinary log is lost."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support import ingest_logs

from topk_reinforce.evaluation.data_checks import find_breaks
from topk_reinforce.ingest.heavy_users import Activity

START, DAY = 1_700_000_000, 86_400


def visits(names, rows, items=200, days=(0, 3), rate=0.25):
    random, users = np.random.default_rng(0), np.repeat(names, rows)
    columns = {
        "user_id": users,
        "item_id": random.integers(items, size=len(users)).astype(str),
        "timestamp": START + (DAY * random.uniform(*days, len(users))).astype(int),
        "reward": (random.random(len(users)) < rate).astype(int),
    }
    return pd.DataFrame(columns)


def named(prefix, count):
    return [f"{prefix}{number}" for number in range(count)]


def people(users=1000, rows=30):
    return visits(named("u", users), rows)


def left_out(*frames):
    logs = pd.concat(frames).set_axis(["user", "item", "time", "reward"], axis=1)
    buckets = logs.groupby(pd.factorize(logs.user)[0] % 3)
    activity = Activity.total(Activity.of(pa.Table.from_pandas(rows)) for _, rows in buckets)
    return set(heavy.rows) if (heavy := activity.heavy_users()) else set()


@pytest.mark.parametrize(
    ("bots", "rows", "items"),
    [(1, 200_000, 200), (1, 3000, 1), (1, 100, 1), (1, 1200, 10**6), (10, 3000, 200), (100, 500, 1)],
)
def test_robots_are_found_and_do_not_hide_one_another(bots, rows, items):
    assert left_out(people(), visits(named("bot", bots), rows, items)) == set(named("bot", bots))


def test_large_logs_hide_no_robot():
    assert left_out(people(100_000, 3), visits(["bot"], 100, 1)) == {"bot"}


def test_a_long_tail_a_kind_of_heavy_customer_and_a_handful_of_users_stay_whole():
    random = np.random.default_rng(0)
    for users in (50, 600, 3000):
        assert not left_out(visits(named("u", users), random.lognormal(3, 1.3, users).astype(int) + 1))
    assert not left_out(people(), visits(named("fan", 50), 2000))
    assert not left_out(people(10, 2), visits(["tester"], 5000))


@pytest.mark.parametrize(
    ("days", "settings"), [((-2, 9), ["split.by=time", "split.holdout=0.2"]), ((3, 9), ["window.days=2"])]
)
def test_a_crawler_changes_nothing_and_is_counted_and_named(ingest, days, settings):
    logs, crawler = people(200, 15), visits(["crawler"], 5000, days=days, rate=0)
    expected = ingest(logs, *settings)
    corpus = ingest(pd.concat([logs, crawler]), *settings, rows_per_bucket=2000, fan_in=2)
    summary, (note,) = corpus.summary, corpus.summary.notes
    assert "'crawler' (5,000 rows)" in note and not find_breaks(summary.profiles, None)
    changes = {"rows": 8000, "heavy_user_rows": 5000, "notes": [note]}
    assert dict(summary, splits=None) == dict(expected.summary.model_copy(update=changes), splits=None)
    assert summary.splits["test"].impressions == expected.summary.splits["test"].impressions
    assert corpus.vocabulary == expected.vocabulary


def test_a_robot_whose_clicks_are_joined_is_left_out_with_them(tmp_path):
    others = people(100, 10)
    logs = pd.concat([others, visits(["bot"], 500, items=1, days=(0, 5), rate=1)])
    logs.drop(columns="reward").to_csv(tmp_path / "shown", index=False)
    logs[logs.reward > 0].to_csv(tmp_path / "clicks", index=False)
    summary = ingest_logs(tmp_path / "shown", tmp_path / "corpus", f"feedback.path={tmp_path}/clicks").summary
    assert (summary.heavy_user_rows, summary.unmatched_reactions, summary.expired_rows) == (500, 0, 0)
    assert (summary.impressions, summary.reward_sum) == (1000, others.reward.sum())


def test_a_crawler_that_is_light_enough_to_stay_is_no_break_in_the_logs(ingest):
    summary = ingest(pd.concat([people(100), visits(["crawler"], 280, days=(3, 3.1), rate=0)])).summary
    assert (summary.heavy_user_rows, find_breaks(summary.profiles, None)) == (0, [])
