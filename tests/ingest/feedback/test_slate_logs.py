"""The slate log is a log as it stands, beside older logs that are written in another way."""

from datetime import datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
from support import ingest_logs, log_frame, read_logs, read_records, read_targets

from topk_reinforce.common.errors import InputError
from topk_reinforce.ingest.inspection import inspect_logs
from topk_reinforce.ingest.summary import PreviousLogs
from topk_reinforce.pipeline import load_settings
from topk_reinforce.serving.server.slate_log import SlateLog

NOON = datetime(2024, 3, 14, 12, tzinfo=timezone.utc)
OLD_LOGS = (
    "columns.user=who",
    "columns.item=video",
    "columns.timestamp=when",
    "columns.reward=watched",
    "columns.context=tab",
    "logs.column_names=who,video,when,watched,tab",
    "logs.delimiter=^",
    "logs.decimal=comma",
    "logs.time_format=%d.%m.%Y",
)


def serve(log, request, items, users=None, second=0, version=3):
    outputs = {
        "items": np.array([[item.encode() for item in items]], object),
        "propensities": np.float32([[1, 0.125][: len(items)]]),
    }
    log.record(request, version, outputs, users, NOON + timedelta(seconds=second))


def reading(*overrides):
    settings = load_settings(overrides=overrides)
    return settings.columns, settings.logs, settings.feedback


@pytest.fixture
def logs(tmp_path):
    folder = tmp_path / "logs"
    log = SlateLog(folder / "slates")
    serve(log, "001", ["007", "[1, 2]"], ["NA"])
    serve(log, "retried", ["x", "y"], ["u"], second=1)
    serve(SlateLog(folder / "slates"), "retried", ["007"], ["u"], second=2, version=4)
    serve(log, "no-user", ["007"], second=3)
    (folder / "old.txt").write_text("NA^old^13.03.2024^2,5^home\nu^007^13.03.2024^0^home\n")
    (tmp_path / "clicks").mkdir()
    return folder


def test_old_logs_slates_and_clicks_are_read_with_the_old_logs_settings(logs, tmp_path):
    clicks = ["001,NA,007", "retried,u,x", "no-user,signed-in,007"]
    (tmp_path / "clicks/1.csv").write_text(
        "request_id,user_id,item_id,timestamp\n" + "".join(f"{row},2024-03-14T12:00:09Z\n" for row in clicks)
    )
    corpus = ingest_logs(logs, tmp_path / "corpus", *OLD_LOGS, f"feedback.path={tmp_path}/clicks")
    names = ("item", "reward", "propensity", "position", "version", "context")
    assert sorted(
        (*record["user"], *row)
        for record in read_records(corpus)
        for row in zip(*(record[name] for name in names), strict=True)
    ) == [
        ("NA", "007", 1, 1, 1, 3, ""),
        ("NA", "[1, 2]", 0, 0.125, 2, 3, ""),
        ("NA", "old", 2.5, 0, -1, 0, "home"),
        ("no-user", "007", 1, 1, 1, 3, ""),
        ("u", "007", 0, 0, -1, 0, "home"),
        ("u", "007", 0, 1, 1, 4, ""),
    ]
    summary = corpus.summary
    assert (summary.rows, summary.retried_rows, summary.expired_rows) == (11, 2, 0)
    assert summary.notes[0].startswith("1 of 3 reactions match no impression")
    earned = {version: (each.impressions, each.reward_sum) for version, each in summary.versions.items()}
    assert earned == {"3": (3, 2), "4": (1, 0)}


def test_before_the_first_click_the_slates_wait_and_the_old_logs_are_used(logs, tmp_path):
    feedback = f"feedback.path={tmp_path}/clicks"
    summary = ingest_logs(logs, tmp_path / "corpus", *OLD_LOGS, feedback, "window.days=0.5").summary
    assert (summary.traffic.impressions, summary.pending_rows, summary.last_time[:10]) == (2, 6, "2024-03-13")
    with pytest.raises(InputError, match=r"no reactions in .* yet"):
        ingest_logs(logs / "slates", tmp_path / "alone", feedback)
    with pytest.raises(InputError, match=r"is a slate log.*feedback.path"):
        ingest_logs(logs, tmp_path / "without", *OLD_LOGS)


def test_a_file_that_is_cut_anywhere_in_its_last_row_gives_the_whole_rows(tmp_path):
    serve(SlateLog(tmp_path), "r", ["a", 'é,"b"'], ["1"])
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    for end in range(whole.rindex(b"\nr,") + 1, len(whole) + 1):
        path.write_bytes(whole[:end])
        summary = inspect_logs([str(path)], *reading())
        assert (summary.rows, summary.rejected_rows) == (1 + (end >= len(whole) - 2), 0)


def test_a_slate_log_that_was_joined_by_hand_is_an_ordinary_log(logs, tmp_path):
    slates = pd.read_csv(max((logs / "slates").glob("*.csv"), key=lambda path: path.stat().st_size))
    slates.assign(user_id="u", item_id="a", reward=2).to_parquet(tmp_path / "joined.parquet")
    assert read_logs([str(tmp_path / "joined.parquet")], *reading())["reward"].to_pylist() == [2] * 5


def ingest_slates(folder, clicks, *overrides, **options):
    """`clicks` are of the request, the item and the second."""
    rows = [(request, item, NOON + timedelta(seconds=second)) for request, item, second in clicks]
    pd.DataFrame(rows, columns=["request_id", "item_id", "timestamp"]).to_csv(folder / "clicks", index=False)
    feedback = f"feedback.path={folder}/clicks"
    return ingest_logs(folder / "slates", folder / "corpus", feedback, *overrides, **options)


@pytest.mark.parametrize("pause", [300, 86_400])
def test_a_request_id_that_recurs_later_is_a_page_of_its_own(tmp_path, pause):
    log = SlateLog(tmp_path / "slates")
    for second in (0, 1, pause, 2 * pause):
        serve(log, "r", ["a", "b"], ["u"], second)
    corpus = ingest_slates(tmp_path, [("r", "a", 5), ("r", "b", 2 * pause + 5)])
    targets = read_targets(corpus)
    assert (corpus.summary.retried_rows, targets.reward.tolist()) == (2, [1, 0, 0, 0, 0, 1])
    assert (set(targets.page_size), targets.history.tolist()) == ({2}, [[]] * 2 + [["a"]] * 4)


@pytest.mark.parametrize(
    ("visitor", "setting", "users"), [("v0", "[v0]", 5), ("NULL", "null", 5), ("NULL", "[]", 2)]
)
def test_anonymous_visitors_share_no_history(tmp_path, visitor, setting, users):
    log = SlateLog(tmp_path / "slates")
    for number, user in enumerate(["ann", *[visitor] * 4]):
        serve(log, f"r{number}", ["a", "b"], [user], number)
    summary = ingest_slates(tmp_path, [("r1", "a", 9)], f"logs.anonymous_users={setting}").summary
    assert (summary.users, summary.joined_reactions) == (users, 1)


def test_each_version_has_its_items_served_and_discovered(ingest, tmp_path):
    known = ingest(log_frame(("u", "proven", 1, 1), ("u", "unproven", 2, 0)))
    log = SlateLog(tmp_path / "slates")
    serve(log, "r1", ["proven", "unproven"], version=3)
    serve(log, "r2", ["proven", "new"], version=3)
    serve(log, "r3", ["new"], version=33)
    previous = PreviousLogs(2, known.vocabulary_folder, known.summary.traffic)
    corpus = ingest_slates(tmp_path, [("r1", "proven", 9), ("r1", "unproven", 9)], previous=previous)
    found = {version: (each.items, each.discovered) for version, each in corpus.summary.versions.items()}
    assert found == {"3": (3, 1), "33": (1, 0)}
