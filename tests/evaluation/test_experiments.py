"""`topk compare`, and the statistics behind its verdict."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import topk_reinforce as topk
from topk_reinforce.evaluation.experiments.statistics import REWARD, is_mismatched, lifts, moments_of
from topk_reinforce.pipeline.cli.app import app

START, DAY = 1_700_000_000, 86_400
ARMS = {"columns.arm": "arm"}


def daily_lifts(random, share, lift, users=2000, days=14):
    """At each day's look. Some users earn a hundred times what most do, and they come more often too."""
    habits, is_new = random.lognormal(0, 1.2, users), random.random(users) < share
    visits = random.poisson(0.3 * np.sqrt(habits), (days + 7, users))
    rewards = visits * habits * random.lognormal(0, 1, visits.shape)
    before, totals = rewards[:7].sum(0), (rewards[7:] * (1 + lift * is_new)).cumsum(0)
    for earned, came in zip(totals, visits[7:].cumsum(0), strict=True):
        rows = np.column_stack([np.ones(users), earned, came, came, before, np.sqrt(before)])
        arms = {"old": moments_of(rows[(came > 0) & ~is_new]), "new": moments_of(rows[(came > 0) & is_new])}
        if min(x[0, 0] for x in arms.values()) >= 100:
            yield lifts(arms, "old", REWARD)["new"]


@pytest.mark.parametrize("share", [0.5, 0.1])
def test_daily_looks_at_equal_arms_rarely_find_a_winner(share):
    random = np.random.default_rng(0)
    false = np.mean([any(x.direction for x in daily_lifts(random, share, 0)) for _ in range(1000)])
    print(f"{share}: {false:.1%} of 1,000 A/A tests had a winner")
    assert false <= 0.05


@pytest.mark.parametrize(("share", "users"), [(0.5, 2000), (0.1, 5000)])
def test_all_of_the_intervals_hold_a_true_lift(share, users):
    random = np.random.default_rng(1)
    tests = [list(daily_lifts(random, share, 0.6, users)) for _ in range(300)]
    held = np.mean([all(x.low is None or x.low <= 0.6 <= x.high for x in looks) for looks in tests])
    found = np.mean([looks[-1].direction > 0 for looks in tests])
    print(f"{share}: {held:.1%} of 300 A/B tests held the lift at every look, and {found:.1%} found it")
    assert held >= 0.93 and found > 0.2


def test_a_sound_split_is_rarely_doubted_and_a_leaky_one_is():
    sizes = np.random.default_rng(0).binomial(1000, 0.1, (300, 14)).cumsum(1)
    looks = [[is_mismatched([1000 * day - x, x], [9, 1]) for day, x in enumerate(each, 1)] for each in sizes]
    assert np.any(looks, axis=1).mean() <= 0.01
    assert is_mismatched([90_000, 9_300], [9, 1])


def experiment(users=3000, lift=0.3, share=0.5):
    """Two days before it, in no arm, and two in it."""
    random = np.random.default_rng(0)
    user, day = np.divmod(np.arange(users * 4), 4)
    is_new = (random.random(users) < share)[user] & (day >= 2)
    minutes = random.lognormal(0, 1, users)[user] * random.gamma(9, 1 / 9, len(user)) * (1 + lift * is_new)
    return pd.DataFrame(
        {
            "user_id": user,
            "item_id": random.integers(50, size=len(user)),
            "timestamp": START + DAY * day + user,
            "reward": minutes,
            "hated": (random.random(len(user)) < 0.1 + 0.2 * is_new).astype(int),
            "arm": np.where(day < 2, "", np.where(is_new, "new", "old")),
        }
    )


def command(logs, folder, *options):
    logs.to_csv(folder / "logs.csv", index=False)
    arguments = ["compare", str(folder / "logs.csv"), "--control=old", "--set=columns.arm=arm", *options]
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def test_the_users_past_narrows_the_interval():
    logs = experiment()
    during = logs[logs.arm != ""]
    plain, adjusted = (topk.compare(x, "old", ARMS) for x in (during, logs))
    means = during.groupby(["arm", "user_id"]).reward.sum().groupby("arm").mean()
    assert plain.arms["new"].lift.value == pytest.approx(means.new / means.old - 1, rel=1e-5)
    wide, narrow = plain.arms["new"].lift, adjusted.arms["new"].lift
    assert narrow.low < 0.3 < narrow.high and narrow.high - narrow.low < (wide.high - wide.low) / 2
    assert (adjusted.winner, adjusted.arms["old"].metrics["Visits per user"].value) == ("new", 2)
    assert adjusted.arms["new"].metrics["Reward per slot"].value == pytest.approx(means.new / 2, rel=1e-5)


def test_the_command_shows_each_part_of_the_reward_and_writes_names_as_text(tmp_path):
    logs, name = experiment(), "<b>new"
    logs["arm"] = logs.arm.replace("new", name)
    blend = "--set=columns.reward={reward: 1, hated: -6}"
    finished = command(logs, tmp_path, blend, "--json", f"--report={tmp_path}/page.html")
    found = json.loads(finished.stdout)
    arm = found["arms"][name]
    assert (finished.exit_code, found["winner"]) == (0, "old") and arm["lift"]["value"] < 0
    assert [arm["metrics"][f"{x} per user"]["lift"]["direction"] for x in ("reward", "hated")] == [1, 1]
    page = (tmp_path / "page.html").read_text()
    assert "old wins" in page and name not in page and "&lt;b&gt;new" in page


def test_a_row_that_is_left_out_is_named(caplog):
    logs = experiment(users=200).astype({"reward": str})
    logs.loc[7, "reward"] = "#REF!"
    topk.compare(logs, "old", ARMS)
    assert "Rejected rows are left out: 1" in caplog.text and "#REF!" in caplog.text


def test_an_undecided_test_says_how_long_it_would_take():
    small, large = (topk.compare(experiment(lift=0), "old", ARMS, detect=x) for x in (0.01, 0.5))
    assert small.winner is None and "more days" in str(small) and small.arms["new"].days_left > 10
    assert "would most likely have shown by now" in str(large)


def crossing(logs):
    return logs.assign(arm=logs.arm.mask((logs.user_id < 50) & (logs.index % 4 == 3), "old"))


@pytest.mark.parametrize(
    ("logs", "cause"),
    [
        (experiment(share=0.4), "the split was 50.0% / 50.0%"),
        (crossing(experiment()), "users were in several arms"),
        (experiment(users=60), "a verdict takes 100"),
    ],
)
def test_an_unsound_test_gets_no_verdict(tmp_path, logs, cause):
    finished = command(logs, tmp_path)
    assert finished.exit_code == 3 and cause in finished.stdout and "beats" not in finished.stdout


def test_an_uneven_split_can_be_stated(tmp_path):
    assert "new beats old" in command(experiment(share=0.4), tmp_path, "--split=old=60%, new=40%").stdout


@pytest.mark.parametrize(
    ("control", "options", "advice"),
    [
        ("older", {"settings": ARMS}, "'new', 'old'|'old', 'new'"),
        ("old", {}, "columns.arm"),
        (None, {"settings": ARMS}, "--control"),
        ("old", {"settings": ARMS, "split": {"old": 1}}, "must name each arm"),
        ("old", {"settings": {"columns.arm": "item_id"}}, "over 20 arms"),
        ("old", {"settings": {"columns.arm": "variant"}}, "variant"),
    ],
)
def test_a_mistake_is_named(control, options, advice):
    logs = experiment(users=200)
    with pytest.raises(topk.InputError, match=advice):
        topk.compare(logs.assign(item_id=logs.user_id % 30), control, **options)
