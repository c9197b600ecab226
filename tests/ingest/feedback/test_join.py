"""Separate reactions give the impressions and the rewards of the joined log."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ingest_logs, read_logs, read_records, read_targets

from topk_reinforce.common.errors import InputError
from topk_reinforce.ingest import buckets
from topk_reinforce.ingest.feedback.notes import JOIN_COUNTS
from topk_reinforce.ingest.inspection import inspect_logs
from topk_reinforce.ingest.sources import find_sources
from topk_reinforce.pipeline import load_settings

START, HOUR, DAY = 1_700_000_000, 3600, 86_400
VALUES = "{impression: 0, click: 1, buy: 4}"
STREAM = "columns.reward=event", f"columns.reward_values={VALUES}", "feedback.impressions=impression"
REQUEST = "columns.request=request_id"


def service(seed, pages=60):
    """A joined log, and its reactions. Users see an item again and again, but react before they next do."""
    random = np.random.default_rng(seed)
    log = pd.DataFrame(
        (f"r{page}", f"u{user}", f"i{item}", START + HOUR * page)
        for page, user in enumerate(random.integers(pages // 10, size=pages))
        for item in random.choice(6, 3, replace=False)
    ).set_axis(["request_id", "user_id", "item_id", "timestamp"], axis=1)
    clicked, bought = random.random((2, len(log))) < [[0.4], [0.1]]
    again = clicked & (random.random(len(log)) < 0.2)
    events = [(clicked, "click"), (again, "click"), (bought, "buy")]
    reactions = pd.concat(log[rows].assign(event=event) for rows, event in events)
    reactions["timestamp"] += random.integers(600, size=len(reactions))
    # One that matches nothing shows that the feedback is complete.
    reactions.loc[-1] = ["other", "nobody", "i0", START + HOUR * pages, "click"]
    return log.assign(reward=clicked + 4.0 * bought), reactions.sample(frac=1, random_state=seed)


def write_shape(shape, log, reactions, folder):
    """Returns the settings that read it."""
    shown = log.drop(columns="reward")
    (folder / "logs").mkdir()
    if shape == "stream":
        shown.assign(event="impression").to_csv(folder / "logs/1.csv", index=False)
        pd.concat([reactions[:9], shown[:0]]).to_csv(folder / "logs/0.csv", index=False)
        reactions[9:].to_parquet(folder / "logs/2.parquet")
        return REQUEST, *STREAM
    (folder / "logs/clicks").mkdir()
    for number in range(3):
        shown[number::3].to_csv(folder / f"logs/{number}.csv", index=False)
        reactions[number::3][SHAPES[shape]].to_csv(folder / f"logs/clicks/{number}.csv", index=False)
    return REQUEST, f"feedback.path={folder}/logs/clicks", f"feedback.reward_values={VALUES}"


SHAPES = {
    "stream": None,
    "no user": ["request_id", "item_id", "timestamp", "event"],
    "no request": ["user_id", "item_id", "timestamp", "event"],
    "no time": ["request_id", "user_id", "item_id", "event"],
}


def reading(*overrides):
    settings = load_settings(overrides=overrides)
    return settings.columns, settings.logs, settings.feedback


def accounted(summary):
    return summary.rejected_rows + sum(getattr(summary, name) for name in JOIN_COUNTS) - summary.pending_rows


@given(st.integers(0, 10**6), st.sampled_from(list(SHAPES)))
def test_every_shape_reads_as_the_joined_log(tmp_path_factory, seed, shape):
    folder, (log, reactions) = tmp_path_factory.mktemp("shape"), service(seed)
    with mock.patch.multiple(buckets, ROWS_A_BUCKET=20):
        table = read_logs([str(folder / "logs")], *reading(*write_shape(shape, log, reactions, folder)))
    columns = (table[name].to_pylist() for name in ("request", "user", "item", "time", "reward"))
    expected = log.assign(timestamp=log.timestamp * 10**6).itertuples(index=False, name=None)
    assert sorted(zip(*columns, strict=True)) == sorted(expected)


@pytest.mark.parametrize("shape", SHAPES)
def test_inspect_counts_the_same_in_many_buckets_as_in_one(tmp_path, shape):
    log, reactions = service(0, pages=200)
    late = reactions.timestamp < START + 150 * HOUR
    arguments = [str(tmp_path / "logs")], *reading(*write_shape(shape, log, reactions[late], tmp_path))
    whole = inspect_logs(*arguments)
    with mock.patch.multiple(buckets, ROWS_A_BUCKET=20):
        assert inspect_logs(*arguments) == whole
    assert whole.impressions == len(log) and whole.pending_rows > 100


@pytest.mark.parametrize(("shape", "window"), [("stream", "null"), ("no user", "8"), ("no request", "8")])
def test_the_job_writes_the_joined_logs_trajectories(ingest, tmp_path, shape, window):
    log, reactions = service(0, pages=400)
    common = f"window.days={window}", "window.history_days=3", "split.holdout=0.3"
    settings = *write_shape(shape, log, reactions, tmp_path), *common
    corpus = ingest_logs(
        tmp_path / "logs", tmp_path / "corpus", *settings, rows_per_bucket=200, fan_in=2, tasks=3
    )
    expected = ingest(log, REQUEST, *common)
    for split in ("train", "eval", "test"):
        assert read_records(corpus, split) == read_records(expected, split)
    assert (corpus.vocabulary, corpus.summary.traffic) == (expected.vocabulary, expected.summary.traffic)

    summary, inspected = corpus.summary, inspect_logs([str(tmp_path / "logs")], *reading(*settings))
    assert summary.rows == inspected.rows == len(log) + len(reactions)
    assert (inspected.impressions, inspected.unmatched_reactions) == (len(log), 1)
    assert inspected.repeated_reactions == reactions.duplicated(["request_id", "item_id", "event"]).sum()
    assert inspected.impressions + accounted(inspected) == inspected.rows
    assert (summary.unmatched_reactions, summary.notes) == (1, [])
    if window == "null":
        assert (accounted(summary), summary.expired_rows) == (accounted(inspected), 0)


def test_impressions_keep_their_contexts_through_a_join_outside_the_job(tmp_path):
    (tmp_path / "shown.csv").write_text(
        f"user_id,item_id,timestamp,tab\nu,a,{START},home\nu,b,{START},shop\n"
    )
    (tmp_path / "clicks.csv").write_text(f"user_id,item_id,timestamp\nu,b,{START + 5}\n")
    arguments = (
        [f"{tmp_path}/shown.csv"],
        *reading("columns.context=tab", f"feedback.path={tmp_path}/clicks.csv"),
    )
    rows = read_logs(*arguments).to_pydict()
    assert (rows["context_0"], rows["reward"], rows["version"]) == (["home", "shop"], [0, 1], [0, 0])
    assert inspect_logs(*arguments).joined_reactions == 1


SHOWN = """request_id,user_id,item_id,timestamp
r1,u,a,1700000000
r2,u,a,1700001000.5
r3,anonymous,b,1700000000
page1,u,c,1700000000
page1,v,c,1700000000
"""


@pytest.mark.parametrize(
    ("reactions", "rewards"),
    [
        pytest.param("r1,u,a,1700002000,1", [1, 0, 0, 0, 0], id="the request wins"),
        pytest.param("r1,u,a,1800000000,1\nr2,u,a,1600000000,2", [1, 2, 0, 0, 0], id="at any time"),
        pytest.param(",u,a,1700002000,1", [0, 1, 0, 0, 0], id="else the latest impression"),
        pytest.param("lost,u,a,1700000999,1", [1, 0, 0, 0, 0], id="that is not later"),
        pytest.param(",u,a,1700090000,1\n,u,a,1699999990,1", [0] * 5, id="within the window"),
        pytest.param("r3,signed-in,b,1700000001,1", [0, 0, 1, 0, 0], id="the request says whose it is"),
        pytest.param("page1,v,c,1700000001,1", [0, 0, 0, 0, 1], id="unless users share it"),
        pytest.param("r1,,a,,1\nr1,,a,,1\nr1,,a,,-3", [-2, 0, 0, 0, 0], id="equal rewards count once"),
    ],
)
def test_which_impression_a_reaction_goes_to(tmp_path, reactions, rewards):
    (tmp_path / "shown.csv").write_text(SHOWN)
    (tmp_path / "clicks.csv").write_text(f"request_id,user_id,item_id,timestamp,reward\n{reactions}\n")
    settings = reading(REQUEST, f"feedback.path={tmp_path}/clicks.csv")
    assert read_logs([str(tmp_path)], *settings)["reward"].to_pylist() == rewards


def test_an_event_counts_once_at_its_largest_and_a_rounded_time_still_matches(tmp_path):
    (tmp_path / "shown.csv").write_text("user_id,item_id,timestamp,reward\nu,a,1700000000.7,0.5\n")
    rows = "".join(f"u,a,1700000000,{event}\n" for event in ("watch,10", "Watch,30", "like,10"))
    (tmp_path / "clicks.csv").write_text(f"who,what,clicked_at,action,amount\n{rows}")
    named = "feedback.columns={user: who, item: what, reward: amount}"
    table = read_logs([str(tmp_path)], *reading(f"feedback.path={tmp_path}/c*", named))
    assert table["reward"].to_pylist() == [40.5]


def test_a_stream_may_list_a_pages_items_and_fill_a_reactions_propensity_with_anything(tmp_path):
    lines = [
        '{"user_id": "u", "item_id": ["a", "b"], "timestamp": 1, "event": "impression", "p": [0.5, 0.25]}',
        '{"user_id": "u", "item_id": "b", "timestamp": 2, "event": "CLICK", "p": 0}',
    ]
    (tmp_path / "log.jsonl").write_text("\n".join(lines))
    table = read_logs([str(tmp_path)], *reading("feedback.impressions=impression", "columns.propensity=p"))
    assert table.select(["reward", "propensity"]).to_pydict() == {"reward": [0, 1], "propensity": [0.5, 0.25]}


def test_recent_impressions_wait_for_their_clicks_and_are_used_by_a_later_run(tmp_path):
    """A page a minute, of which one item is clicked: mostly after 10 minutes, and once after 10 hours."""
    minutes = np.arange(900)
    pages = pd.DataFrame({"user_id": minutes % 7, "request_id": minutes, "timestamp": START + 60 * minutes})
    pd.concat(pages.assign(item_id=item) for item in "ab").to_csv(tmp_path / "shown.csv", index=False)
    clicks = pages.assign(item_id="a", timestamp=pages.timestamp + np.where(minutes == 0, 10 * HOUR, 600))
    (tmp_path / "clicks").mkdir()
    settings = REQUEST, f"feedback.path={tmp_path}/clicks"

    arrived = -1
    # The feedback lags, then it ends with the impressions, and then it is complete.
    for minute, targets in ((700, 691), (899, 890), (2000, 900)):
        is_new = clicks.timestamp.between(arrived + 1, arrived := START + 60 * minute)
        clicks[is_new].to_csv(tmp_path / f"clicks/{minute}.csv", index=False)
        logs, cache = tmp_path / "shown.csv", tmp_path / "cache"
        sources = find_sources([str(logs)], load_settings(None, settings), str(cache))
        assert sum(bool(source.unread) for source in sources) == 1 + (minute == 700)

        corpus = ingest_logs(logs, tmp_path / str(minute), *settings, cache=cache)
        summary, rows = corpus.summary, read_targets(corpus)
        assert (len(rows), rows.reward.sum()) == (2 * targets, targets)
        assert (summary.pending_rows, summary.expired_rows) == (1800 - 2 * targets, 0)
        assert 0 <= pd.Timestamp(summary.last_time).timestamp() - rows.time.max() / 1000 < 60
        assert any("held back" in note for note in summary.notes) == (minute == 700)
        assert inspect_logs([str(logs)], *reading(*settings)).pending_rows == summary.pending_rows


def test_feedback_that_ends_before_the_window_is_refused(tmp_path):
    (tmp_path / "shown.csv").write_text(f"user_id,item_id,timestamp\nu,a,{START}\nu,a,{START + 9 * DAY}\n")
    (tmp_path / "clicks.csv").write_text(f"user_id,item_id,timestamp\nu,a,{START}\n")
    settings = f"feedback.path={tmp_path}/clicks.csv", "window.days=1"
    with pytest.raises(InputError, match="complete only up to 2023-11-14"):
        ingest_logs(tmp_path / "shown.csv", tmp_path / "corpus", *settings)


@pytest.mark.parametrize(
    ("clicks", "overrides", "message"),
    [
        ("user_id,item_id\nu,a\n", [], "no timestamp column.*either the request or both"),
        ("request_id,thing\nr1,a\n", [], "no item column.*feedback.columns={item: NAME}"),
        ("request_id,item_id\nr1,a\n", ["feedback.columns={user: who}"], "no column 'who'"),
        ("request_id,item_id,event\nr1,a,hide\n", [], "rows of the feedback.*feedback.reward_values"),
        ("request_id,item_id\n", [], "no reactions in .* yet"),
        ("", [], "no reactions in .* yet"),
        ("", ["feedback.path=nowhere"], "Cannot read feedback.path. nowhere does not exist"),
        ("", ["feedback.path=."], "takes in all the logs"),
        ("", ["feedback.impressions=shown"], "no column of them"),
        ("", ["feedback.columns={sku: item}"], "name any of user, item"),
    ],
)
def test_feedback_that_cannot_be_used_is_refused(tmp_path, monkeypatch, clicks, overrides, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "shown.csv").write_text(SHOWN)
    (tmp_path / "clicks.csv").write_text(clicks)
    with pytest.raises(InputError, match=f"(?s){message}"):
        read_logs(["."], *reading(REQUEST, "feedback.path=clicks.csv", *overrides))


def test_a_stream_that_is_not_joined_is_pointed_out(ingest, tmp_path):
    log, reactions = service(0)
    stream = pd.concat([log.drop(columns="reward").assign(event="impression"), reactions])
    (note,) = ingest(stream, *STREAM[:2]).summary.notes
    assert note.endswith("--set feedback.impressions=impression")
    stream.to_csv(tmp_path / "log.csv", index=False)
    assert inspect_logs([str(tmp_path / "log.csv")], *reading(*STREAM[:2])).notes == [note]


def test_logs_whose_reactions_all_miss_say_why_they_have_no_rewards(tmp_path):
    (tmp_path / "shown.csv").write_text(SHOWN)
    (tmp_path / "clicks.csv").write_text("request_id,item_id\nr1,a\n")
    corpus = ingest_logs(tmp_path / "shown.csv", tmp_path / "corpus", f"feedback.path={tmp_path}/clicks.csv")
    with pytest.raises(InputError, match=r"1 of 1 reactions match no impression.*columns\.request"):
        corpus.check_rewards()
