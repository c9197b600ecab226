"""Which rows an update cuts, and which items outlive the window."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import ingest_frame, ingest_logs, log_frame, read_targets

from topk_reinforce.ingest import selection
from topk_reinforce.ingest.selection import UpdateTerms
from topk_reinforce.ingest.summary import PreviousLogs

START, SINCE, DAY = 1_700_000_000, 1_700_009_800, 86_400


@pytest.fixture
def logs(tmp_path, monkeypatch):
    """The new file has the last 2% of the time, and one row that is late."""
    monkeypatch.setattr(selection, "MIN_ROWS", 1000)
    monkeypatch.setattr(selection, "MIN_SAMPLED_ROWS", 0)
    random, rows = np.random.default_rng(0), 10_000
    columns = random.integers(500, size=rows), random.integers(50, size=rows), START + np.arange(rows)
    frame = log_frame(*zip(*columns, random.random(rows) < 0.2, strict=True))
    (tmp_path / "logs").mkdir()
    is_new = (frame.timestamp > SINCE) | (frame.index == 5)
    for name, rows in {"old": ~is_new, "new": is_new}.items():
        frame[rows].to_csv(tmp_path / "logs" / f"{name}.csv", index=False)
    return frame


def terms_of(folder, **changes):
    return replace(UpdateTerms(SINCE * 10**6, frozenset([str(folder / "logs/new.csv")]), 0.5), **changes)


def test_an_update_cuts_what_is_touched_and_a_sample_just_as_a_full_run_would(logs, tmp_path):
    full = ingest_logs(tmp_path / "logs", tmp_path / "full")
    update = ingest_logs(
        tmp_path / "logs", tmp_path / "update", update=terms_of(tmp_path), rows_per_bucket=3000
    )
    whole, part = (read_targets(corpus).set_index("time") for corpus in (full, update))
    touched = logs[(logs.timestamp > SINCE) | (logs.user_id == logs.user_id[5])]
    assert set(1000 * touched.timestamp) <= set(part.index)
    pd.testing.assert_frame_equal(part, whole.loc[part.index])
    assert 0.02 < (len(part) - len(touched)) / len(logs) < 0.08

    summary = update.summary
    assert (summary.scope.kind, summary.scope.new_share) == ("update", len(touched) / len(logs))
    assert summary.uncut_rows + len(part) == summary.rows == len(logs)
    assert (summary.traffic, summary.profiles) == (full.summary.traffic, full.summary.profiles)
    assert update.vocabulary.items == full.vocabulary.items


@pytest.mark.parametrize(
    ("change", "why"),
    [({"allowance": 0.01}, "full retrain is due"), ({"since": START * 10**6}, "touch 100%")],
)
def test_a_full_retrain_comes_unasked_and_says_why(logs, tmp_path, change, why):
    summary = ingest_logs(tmp_path / "logs", tmp_path / "out", update=terms_of(tmp_path, **change)).summary
    assert (summary.scope.kind, summary.uncut_rows) == ("full", 0) and why in summary.scope.why


def test_an_item_outlives_the_window_until_the_logs_have_long_lacked_it(tmp_path):
    previous, known = None, []
    for day, item in ((0, "a"), (3, "b"), (9, "c"), (12, "c"), (13, "d")):
        frame = log_frame(("u", item, START + day * DAY, 1))
        settings = "window.days=1", "window.history_days=10"
        corpus = ingest_frame(frame, tmp_path / str(day), *settings, previous=previous)
        known.append("".join(corpus.vocabulary.item_ids))
        previous = PreviousLogs(0, corpus.vocabulary_folder, corpus.summary.traffic, is_continued=day < 12)
    assert known == ["a", "ba", "cba", "cb", "d"]
