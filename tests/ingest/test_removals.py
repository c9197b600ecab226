"""Which changes to the log files make a run forget, and which do not."""

import shutil

import numpy as np
import pandas as pd
import pytest

from topk_reinforce.ingest.logs.settings import ColumnSettings
from topk_reinforce.ingest.partitioning import Partitioning, Sizes
from topk_reinforce.ingest.removals import Comparison, Ledger
from topk_reinforce.ingest.settings import IngestSettings, WindowSettings
from topk_reinforce.ingest.sources import find_sources, prune_cache
from topk_reinforce.ingest.staging import read_staged, stage_part

DAY = 86_400


def rows_of(day, seed=0):
    random = np.random.default_rng([day, seed])
    columns = {"user_id": 1 + random.integers(30, size=300), "item_id": random.integers(20, size=300)}
    times = 1_700_000_000 + DAY * day + random.integers(DAY // 2, size=300)
    return pd.DataFrame({**columns, "timestamp": times, "reward": random.integers(2, size=300)})


class Runs:
    """As much of a workdir as the ledger needs. Days 8 and 9 are in the window, and 5 is history."""

    def __init__(self, folder, **settings):
        self.logs, self.cache, self.path = folder / "logs", str(folder / "cache"), str(folder / "ledger")
        self.settings = IngestSettings(window=WindowSettings(days=2, history_days=3), **settings)
        self.ledger, self.versions = Ledger(), {}
        self.logs.mkdir()
        for day in (0, 5, 8, 9):
            self.write(day, rows_of(day))
        self.run(push=1)

    def write(self, name, *frames):
        pd.concat(frames).to_csv(self.logs / str(name), index=False)

    def remove(self, *names):
        for name in names:
            (self.logs / str(name)).unlink()

    def run(self, push=None):
        sources = find_sources([str(self.logs)], self.settings, self.cache)
        for source in sources:
            for part in source.unread:
                stage_part(part, f"{self.cache}/{source.key}", 0, 1, False)
        parts = [part for source in sources for part in read_staged(f"{self.cache}/{source.key}")]
        window = Partitioning.of(parts, self.settings, Sizes())
        counts_copies = self.settings.logs.duplicates == "keep"
        comparison = Comparison.of(self.ledger, self.path, self.cache, sources, self.versions, counts_copies)
        losses = [
            loss for search in comparison.plan(window.history_time) for loss in comparison.losses(search)
        ]
        self.ledger = comparison.record(losses, window, window.last_time)
        prune_cache(self.cache, [source.key for source in sources])
        if push:
            self.versions[push] = [source.file for source in sources]
        return self.ledger.tainted, self.ledger.has_copies


def compact(runs):
    runs.remove(5, 8, 9)
    pd.concat(map(rows_of, (9, 8, 5))).to_parquet(runs.logs / "all")


def erase(day):
    return lambda runs: runs.write(
        day, rows_of(day).query("user_id != 3"), rows_of(day, 1).query("user_id != 3")
    )


KEPT, ERASED, FORGOTTEN = ([], False), ([], True), ([1], True)
CHANGES = {
    "grown": (lambda runs: runs.write(9, rows_of(9), rows_of(9, 1)), KEPT),
    "grown and sorted": (lambda runs: runs.write(9, rows_of(9, 1), rows_of(9)[::-1]), KEPT),
    "renamed": (lambda runs: (runs.logs / "9").rename(runs.logs / "moved"), KEPT),
    "compacted": (compact, KEPT),
    "late clicks": (lambda runs: runs.write(9, rows_of(9).assign(reward=1)), KEPT),
    "long aged": (lambda runs: runs.remove(0), KEPT),
    "aged": (lambda runs: runs.remove(5), ERASED),
    "aged just now": (lambda runs: (runs.remove(8), runs.write(11, rows_of(11))), ERASED),
    "old file without a user": (erase(0), ERASED),
    "removed": (lambda runs: runs.remove(8), FORGOTTEN),
    "newest removed": (lambda runs: runs.remove(9), FORGOTTEN),
    "emptied": (lambda runs: runs.write(9, rows_of(9)[:0]), FORGOTTEN),
    "larger without a user": (erase(9), FORGOTTEN),
    "clicks taken back": (lambda runs: runs.write(9, rows_of(9).assign(reward=0)), FORGOTTEN),
}


@pytest.mark.parametrize("name", CHANGES)
def test_only_rows_that_leave_the_window_early_are_forgotten(tmp_path, name):
    runs, (change, expected) = Runs(tmp_path), CHANGES[name]
    change(runs)
    assert runs.run() == runs.run() == expected


@pytest.mark.parametrize(
    "name", ["grown", "renamed", "long aged", "aged", "removed", "larger without a user"]
)
def test_the_cache_is_not_needed(tmp_path, name):
    runs, (change, expected) = Runs(tmp_path), CHANGES[name]
    change(runs)
    shutil.rmtree(runs.cache)
    assert runs.run() == expected


def test_rows_without_users_may_be_compacted_too(tmp_path):
    compact(runs := Runs(tmp_path, columns=ColumnSettings(user=None)))
    assert runs.run() == KEPT


@pytest.mark.parametrize(("duplicates", "expected"), [("keep", [2]), ("drop", [])])
def test_a_copy_that_is_removed_is_forgotten_if_it_counted(tmp_path, duplicates, expected):
    runs = Runs(tmp_path, logs={"duplicates": duplicates})
    runs.write("copy", rows_of(9))
    runs.run(push=2)
    runs.remove("copy")
    assert runs.run()[0] == expected


def test_only_the_versions_that_read_a_file_are_tainted_wherever_it_has_moved(tmp_path):
    runs = Runs(tmp_path)
    runs.write("bad", rows_of(9, 1))
    runs.write(9, rows_of(9), rows_of(9, 2))
    runs.run(push=2)
    (runs.logs / "bad").rename(runs.logs / "moved")
    assert runs.run(push=3) == KEPT
    runs.remove("moved")
    assert runs.run(push=4)[0] == runs.run()[0] == [2, 3]


def test_a_file_that_comes_back_clears_the_model(tmp_path):
    runs = Runs(tmp_path)
    runs.remove(8)
    assert runs.run()[0] == [1]
    runs.write(8, rows_of(8))
    assert runs.run()[0] == []
