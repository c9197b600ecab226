import pyarrow as pa
import pytest
from support import log_frame, read_targets

from topk_reinforce.ingest.trajectories.timeline import hash_users


def test_the_user_hash_is_fixed_for_all_releases():
    # printf 007 | b2sum -l 64
    assert hash_users(pa.array(["007"])).tobytes().hex() == "492a8021fcec81bd"


def test_users_stay_in_their_split_as_the_logs_grow(ingest):
    def splits(users):
        corpus = ingest(log_frame(*[(f"u{n}", "a", n, 1) for n in range(users)]), "split.holdout=0.2")
        return {name: set(read_targets(corpus, name).user) for name in ("train", "eval", "test")}

    before, after = splits(500), splits(3000)
    assert all(before[name] < after[name] for name in before)
    assert [len(users) / 3000 for users in after.values()] == pytest.approx([0.8, 0.1, 0.1], abs=0.02)


def test_a_time_split_holds_out_the_newest_share_with_its_earlier_history(ingest, random_logs):
    corpus = ingest(random_logs, "split.by=time", "split.holdout=0.2")
    train, *held_out = (read_targets(corpus, name) for name in ("train", "eval", "test"))
    assert len(train) / len(random_logs) == pytest.approx(0.8, abs=0.01)
    for targets in held_out:
        assert train.time.max() < targets.time.min()
        assert targets.groupby("user").history.first().map(len).max() > 10


def test_counts_leave_out_held_out_impressions_but_the_catalogue_keeps_their_items(ingest):
    logs = log_frame(*[("u", "old", n, 1) for n in range(9)], ("u", "new", 9, 1))
    items = ingest(logs, "split.by=time", "split.holdout=0.1").vocabulary.items
    expected = {"value": ["old", "new"], "impressions": [9, 0], "reward": [9.0, 0.0]}
    assert items.drop(["last_shown"]).to_pydict() == expected | {"trend": pytest.approx([9, 0], abs=1e-3)}
