"""Logs that grow: what is read again, and that the trajectories never show it."""

import os

import pandas as pd
import pytest
from support import ingest_logs, log_frame, read_records, read_targets

from topk_reinforce.ingest.settings import IngestSettings
from topk_reinforce.ingest.sources import find_sources, prune_cache
from topk_reinforce.ingest.summary import PreviousLogs

DAY = 86_400
SETTINGS = "columns.context=tab", "split.holdout=0.3"


@pytest.fixture
def logs(tmp_path):
    (tmp_path / "logs").mkdir()
    return tmp_path / "logs"


def unread(logs, cache, **settings):
    sources = find_sources([str(logs)], IngestSettings(**settings), str(cache))
    return [os.path.basename(source.file.path) for source in sources if source.unread]


def assert_same(corpus, expected):
    for split in ("train", "eval", "test"):
        assert read_records(corpus, split) == read_records(expected, split) != []
    assert corpus.vocabulary == expected.vocabulary
    assert corpus.summary.traffic == expected.summary.traffic


@pytest.mark.parametrize("window", ["null", "1.5"])
def test_files_read_in_turn_give_the_trajectories_of_one_file(ingest, random_logs, logs, tmp_path, window):
    settings, cache = (*SETTINGS, f"window.days={window}"), tmp_path / "cache"
    ordered = random_logs.sort_values("timestamp")
    late = ordered.sample(frac=0.1, random_state=0)
    on_time = ordered.drop(late.index)
    for number, rows in enumerate([on_time[:1300], on_time[1300:], late]):
        rows.to_csv(logs / f"{number}.csv", index=False)
        corpus = ingest_logs(logs, tmp_path / str(number), *settings, cache=cache)
    assert_same(corpus, ingest(random_logs, *settings))


def test_regrouping_many_files_changes_nothing(ingest, random_logs, logs, tmp_path):
    for number in range(7):
        random_logs[number::7].to_parquet(logs / f"{number}.parquet")
    corpus = ingest_logs(logs, tmp_path / "corpus", *SETTINGS, rows_per_bucket=300, fan_in=3, tasks=4)
    assert_same(corpus, ingest(random_logs, *SETTINGS))


def test_only_new_and_changed_files_are_read(logs, tmp_path):
    cache = tmp_path / "cache"
    for name in "abc":
        log_frame(("u", name, 1, 1)).to_csv(logs / name, index=False)
    ingest_logs(logs, tmp_path / "first", cache=cache)
    assert unread(logs, cache) == []

    (logs / "a").write_bytes((logs / "a").read_bytes())
    before = (logs / "b").stat()
    log_frame(("u", "x", 1, 1)).to_csv(logs / "b", index=False)
    os.utime(logs / "b", ns=(before.st_atime_ns, before.st_mtime_ns))
    (logs / "c").rename(logs / "d")
    assert unread(logs, cache) == ["b", "d"]
    assert unread(logs, cache, columns={"reward": None}) == ["a", "b", "d"]
    assert sorted(ingest_logs(logs, tmp_path / "second", cache=cache).vocabulary.item_ids) == ["a", "c", "x"]

    prune_cache(
        str(cache), [source.key for source in find_sources([str(logs)], IngestSettings(), str(cache))]
    )
    assert len(list(cache.glob("*/0.json"))) == 3
    next(cache.glob("*/*.arrow")).unlink()
    assert len(unread(logs, cache)) == 1


def test_rows_before_the_window_make_history_and_are_no_targets(ingest):
    rows = [("u", "forgotten", 1 * DAY, 1), ("u", "old", 8 * DAY, 1), ("gone", "retired", 8 * DAY, 1)]
    rows += [("u", "new", 10 * DAY, 1), ("v", "other", 10 * DAY, 0)]
    corpus = ingest(log_frame(*rows), "window.days=1", "window.history_days=5")
    targets = read_targets(corpus)
    assert dict(zip(targets["item"], targets.history, strict=True)) == {"new": ["old"], "other": []}
    assert corpus.vocabulary.item_ids == ["new", "other"]
    assert (corpus.summary.rows, corpus.summary.expired_rows, corpus.summary.users) == (5, 3, 2)


def test_rows_after_the_last_models_logs_are_counted_apart(ingest):
    first = log_frame(("u", "a", 3600, 1), ("u", "b", 7200, 0))
    earlier = ingest(first)
    later = log_frame(("u", "a", 10_800, 0), ("v", "stranger", 14_400, 3))
    previous = PreviousLogs(7200 * 10**6, earlier.vocabulary_folder, earlier.summary.traffic)
    recent = ingest(pd.concat([first, later]), previous=previous).summary.recent
    assert dict(recent) == {
        "impressions": 2,
        "hours": 2,
        "reward_sum": 3,
        "reward_squares": 9,
        "users": 2,
        "user_squares": [9, 3, 2],
        "unknown_items": 1,
        "items": 2,
        "discovered": 1,
    }


def test_dask_with_two_worker_processes_gives_the_same_trajectories(ingest, random_logs, logs, tmp_path):
    pytest.importorskip("distributed", reason="It needs the extra [dask].")
    from distributed import Client, LocalCluster, get_task_stream

    for number in range(4):
        random_logs[number::4].to_csv(logs / f"{number}.csv", index=False)
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
        get_task_stream(client) as tasks,
    ):
        options = f"--runner=DaskRunner --dask_client_address={cluster.scheduler_address}"
        corpus = ingest_logs(logs, tmp_path / "dask", *SETTINGS, f"beam.args={options}", rows_per_bucket=500)
    assert len({task["worker"] for task in tasks.data}) == 2
    assert_same(corpus, ingest(random_logs, *SETTINGS))


@pytest.mark.parametrize("kind", ["arrow", "rejects", "json"])
def test_a_damaged_cache_is_made_again(random_logs, logs, tmp_path, kind):
    random_logs.loc[0, "item_id"] = ""
    random_logs.to_csv(logs / "a.csv", index=False)
    first = ingest_logs(logs, tmp_path / "first", *SETTINGS, cache=tmp_path / "cache")
    (path,) = tmp_path.glob(f"cache/*/*.{kind}")
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0xFF
    path.write_bytes(content)
    second = ingest_logs(logs, tmp_path / "second", *SETTINGS, cache=tmp_path / "cache")
    assert_same(second, first)
    assert (tmp_path / "second/rejects.csv").read_bytes() == (tmp_path / "first/rejects.csv").read_bytes()
