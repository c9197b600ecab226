"""No single row may decide how a model is trained."""

import time

import numpy as np
import pandas as pd
import pytest
from support import ingest_logs, log_frame

from topk_reinforce.common.errors import InputError
from topk_reinforce.ingest.inspection import inspect_logs
from topk_reinforce.ingest.logs.settings import ColumnSettings, LogSettings
from topk_reinforce.ingest.logs.strays import days_of, end_before_strays
from topk_reinforce.ingest.summary import PreviousLogs
from topk_reinforce.models.priors.popularity import offsets_in_service

START, DAY, YEAR_2090 = 1_700_000_000, 86_400, 3_786_912_000


def clicks(rewards):
    return log_frame(
        *[(n, f"i{n % 3 + 3 * (n >= 1500)}", START + 200 * n, each) for n, each in enumerate(rewards)]
    )


@pytest.mark.parametrize("stray", [2, 0, -1e9, 1e9])
def test_a_stray_reward_changes_neither_the_mode_nor_the_scale_of_returns(ingest, stray):
    summary = ingest(clicks([stray] + [1] * 1999)).summary
    assert summary.is_clicks_alone
    assert summary.splits["train"].positive_return == pytest.approx(2000, abs=2)


def test_logs_are_of_clicks_alone_only_if_next_to_nothing_was_ignored(ingest):
    summaries = (ingest(clicks([0] * ignored + [1] * (100 - ignored))).summary for ignored in (1, 3, 20, 99))
    assert [summary.is_clicks_alone for summary in summaries] == [True, False, False, False]


def test_a_row_dated_years_ahead_does_not_hide_the_trend(ingest):
    logs = clicks([1] * 2000)
    logs.loc[0, "timestamp"] += 10**8
    vocabulary = ingest(logs).vocabulary
    offsets = dict(zip(vocabulary.item_ids, offsets_in_service(vocabulary), strict=True))
    assert np.exp(offsets["i4"] - offsets["i1"]) > 1.1


def steady(start, days=10, rows=10_000):
    return np.linspace(start, start + days * DAY, rows, dtype=int)


@pytest.mark.parametrize(
    ("usual", "strays"),
    [
        (steady(START), [YEAR_2090]),
        (steady(START), [START + 13 * DAY]),
        (steady(START), START + DAY * np.arange(100, 5000, 100)),
        (steady(START), steady(YEAR_2090, rows=3000)),
        (steady(START, rows=5), [YEAR_2090]),
        (steady(YEAR_2090), [YEAR_2090 + 100 * DAY]),
        (steady(YEAR_2090), []),
        ([0, *steady(YEAR_2090)], []),
        (steady(time.time() - 8 * DAY), []),
        ([*steady(START), *steady(START + 13 * DAY, days=0.05, rows=50)], []),
        (START + 30 * DAY * np.arange(20), []),
    ],
)
def test_strays_are_few_and_follow_a_long_silence(usual, strays):
    times = np.append(usual, strays).astype(np.int64) * 10**6
    end = end_before_strays(days_of(times[::2]) + days_of(times[1::2]))
    assert end == (max(usual) * 10**6 if len(strays) else None)


def test_a_stray_is_rejected_and_changes_nothing_else(ingest, tmp_path):
    logs, settings = clicks([1, 0] * 1000), ("split.by=time", "split.holdout=0.2", "window.days=3")
    earlier = ingest(logs[:1500])
    previous = PreviousLogs(
        int(logs.timestamp[1499]) * 10**6, earlier.vocabulary_folder, earlier.summary.traffic
    )
    expected = ingest(logs, *settings, previous=previous).summary
    strayed = pd.concat([logs[:7], log_frame(("u", "i0", YEAR_2090, 1)), logs[7:]])
    corpus = ingest(strayed, *settings, previous=previous)
    assert corpus.summary == expected.model_copy(update={"rows": 2001, "rejected_rows": 1})
    (reject,) = pd.read_csv(corpus.rejects_path).itertuples()
    assert reject.row == 9 and "2090-01-01T00:00Z, is far past" in reject.reason
    inspected = inspect_logs([reject.file], ColumnSettings(), LogSettings())
    assert (inspected.rows, inspected.rejected_rows, inspected.last_time) == (2001, 1, expected.last_time)
    with pytest.raises(InputError, match="far past the rest"):
        ingest(strayed, "logs.max_rejected_share=0")


def test_the_first_row_after_an_outage_counts_once_others_follow_it(tmp_path):
    (logs := tmp_path / "logs").mkdir()
    rows = clicks([1, 0] * 1000)
    rows.loc[1900:, "timestamp"] += 3 * DAY
    found = []
    for name, part in {"a": rows[:1901], "b": rows[1901:]}.items():
        part.to_csv(logs / name, index=False)
        summary = ingest_logs(logs, tmp_path / name, cache=tmp_path / "cache").summary
        found.append((summary.rejected_rows, summary.traffic.impressions))
    assert found == [(1, 1900), (0, 2000)]


def test_our_first_slates_are_no_strays_unless_they_are_in_the_future():
    served = START + 300 * DAY
    slates = days_of(np.array([served, YEAR_2090]) * 10**6, are_slates=True)
    assert end_before_strays(days_of(steady(START) * 10**6) + slates) == served * 10**6
