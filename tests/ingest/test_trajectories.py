"""Point 1 of the maths, and windows: what each impression's state is built from."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from support import log_frame, read_records, read_targets

from topk_reinforce.common.errors import InputError
from topk_reinforce.models.data.trajectory import RECENT_IGNORED


def histories(corpus):
    targets = read_targets(corpus)
    return dict(zip(targets["item"], targets["history"], strict=True))


def test_a_state_has_only_events_that_are_strictly_earlier(ingest):
    logs = log_frame(
        ("u", "last", 40, 0),
        ("u", "first", 10, 1),
        ("u", "ignored", 20, 0),
        ("u", "page-a", 30, 1),
        ("u", "page-b", 30, 1),
        ("other", "stranger", 35, 1),
    )
    corpus = ingest(logs)
    ignored = read_targets(corpus).set_index("item").ignored
    assert ignored[ignored.map(len) > 0].to_dict() == {
        item: ["ignored"] for item in ("page-a", "page-b", "last")
    }
    assert histories(corpus) == {
        "first": [],
        "ignored": ["first"],
        "page-a": ["first"],
        "page-b": ["first"],
        "last": ["first", "page-a", "page-b"],
        "stranger": [],
    }


def test_items_of_one_request_share_the_state_from_before_its_first_item(ingest):
    logs = log_frame(
        ("u", "a", 10, 1, "r1"),
        ("u", "between", 20, 1, "r2"),
        ("u", "b", 30, 1, "r1"),
        ("u", "alone", 40, 0, ""),
        ("v", "same-request-id", 50, 0, "r1"),
        extra=["page"],
    )
    corpus = ingest(logs, "columns.request=page")
    assert histories(corpus) == {
        "a": [],
        "b": [],
        "between": ["a"],
        "alone": ["a", "between", "b"],
        "same-request-id": [],
    }
    sizes = read_targets(corpus).set_index("item")["page_size"].to_dict()
    assert sizes == {"a": 2, "b": 2, "between": 1, "alone": 1, "same-request-id": 1}


def test_a_request_id_that_recurs_a_day_later_is_another_page(ingest):
    rows = ("u", "a", 10, 1, "r"), ("u", "b", 70, 0, "r"), ("u", "c", 86_400, 0, "r")
    assert histories(ingest(log_frame(*rows, extra=["page"]), "columns.request=page")) == {
        "a": [],
        "b": [],
        "c": ["a"],
    }


def test_windows_make_every_impression_a_target_once_with_its_latest_history(ingest, random_logs):
    corpus = ingest(random_logs, "trajectories.history=5", "trajectories.window=7")
    targets = read_targets(corpus)
    logged = random_logs.assign(time=random_logs.timestamp * 1000)
    assert Counter(zip(targets.user, targets["item"], targets.time, targets.reward, strict=True)) == Counter(
        zip(logged.user_id, logged.item_id, logged.time, logged.reward, strict=True)
    )
    by_user = dict(list(logged.sort_values(["time", "item_id"]).groupby("user_id")))
    for target in targets.itertuples():
        events = by_user[target.user]
        for found, is_kind, least in [
            (target.history, events.reward != 0, 5),
            (target.ignored, events.reward == 0, RECENT_IGNORED),
        ]:
            earlier = events.item_id[is_kind & (events.time < target.time)].tolist()
            assert len(found) >= min(least, len(earlier))
            assert found == earlier[len(earlier) - len(found) :]
    records = read_records(corpus)
    assert max(len(record["item"]) for record in records) == 7
    assert max(np.count_nonzero(record["history_reward"]) for record in records) < 10
    assert max(record["history_reward"].count(0) for record in records) < RECENT_IGNORED + 14


def test_a_huge_page_does_not_make_a_huge_record(ingest):
    logs = log_frame(*[("u", f"i{n}", 1, 1) for n in range(1001)], ("u", "next", 2, 1))
    assert max(len(record["history_item"]) for record in read_records(ingest(logs))) == 50


def test_contexts_stay_with_their_events(ingest):
    logs = log_frame(("u", "a", 1, 1, "home", "ios"), ("u", "b", 2, 0, "", "web"), extra=["tab", "os"])
    corpus = ingest(logs, "columns.context=tab,os")
    (record,) = read_records(corpus)
    assert (record["context"], record["history_context"]) == (["home", "ios", "", "web"], ["home", "ios"])
    values = {name: table["value"].to_pylist() for name, table in corpus.vocabulary.contexts.items()}
    assert values == {"tab": ["home"], "os": ["ios", "web"]}


@pytest.mark.parametrize("split", ["user", "time"])
def test_row_order_and_bucket_count_change_nothing(ingest, random_logs, split):
    settings = "columns.context=tab", "split.holdout=0.3", f"split.by={split}"
    whole = ingest(random_logs, *settings)
    pieces = ingest(random_logs.sample(frac=1, random_state=1), *settings, rows_per_bucket=15)
    for name in ("train", "eval", "test"):
        assert read_records(whole, name) == read_records(pieces, name) != []
    assert whole.vocabulary == pieces.vocabulary


def test_the_summary_and_vocabulary_count_the_logs(ingest, random_logs):
    corpus = ingest(random_logs)
    summary = corpus.summary
    assert (summary.rows, summary.users, summary.items) == (3000, random_logs.user_id.nunique(), 40)
    assert summary.reward_sum == random_logs.reward.sum()
    items = corpus.vocabulary.items.to_pandas().set_index("value")
    assert items.impressions.to_dict() == random_logs.item_id.value_counts().to_dict()
    assert items.impressions.is_monotonic_decreasing


def test_rejected_rows_are_counted_and_listed(ingest):
    logs = log_frame(*[("u", "a", n, 1) for n in range(200)], ("u", "", 5, 1))
    corpus = ingest(logs)
    assert (corpus.summary.rows, corpus.summary.rejected_rows) == (201, 1)
    assert pd.read_csv(corpus.rejects_path)[["row", "reason"]].values.tolist() == [[202, "item_id is empty"]]


@pytest.mark.parametrize(("rule", "used"), [("keep", 3040), ("drop", 3000)])
def test_duplicates_are_counted_and_every_row_is_accounted_for(ingest, random_logs, rule, used):
    logs = random_logs.assign(timestamp=range(3000))
    summary = ingest(pd.concat([logs, logs[:40]]), f"logs.duplicates={rule}", rows_per_bucket=1000).summary
    assert (summary.rows, summary.duplicate_rows, summary.expired_rows) == (3040, 40, 0)
    assert summary.splits["train"].impressions == used


def test_dropped_duplicates_do_not_move_the_time_cutoff(ingest, random_logs):
    logs, settings = random_logs.assign(timestamp=range(3000)), ("split.by=time", "split.holdout=0.3")
    doubled = ingest(pd.concat([logs, logs[:1000]]), "logs.duplicates=drop", *settings)
    assert doubled.summary.splits == ingest(logs, *settings).summary.splits


def test_too_many_rejected_rows_come_out_of_beam_as_an_input_error(ingest):
    with pytest.raises(InputError, match=r"(?s)1 of 2 rows.*rejects\.csv"):
        ingest(log_frame(("u", "a", 1, 1), ("u", "", 2, 1)))
