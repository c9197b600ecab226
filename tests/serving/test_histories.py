"""The store, the folder of logs, and what a run reads from it."""

import threading
import time

import numpy as np
import pytest
from support import ingest_logs, read_records, read_targets

from topk_reinforce.common.errors import InputError
from topk_reinforce.serving.histories import profile
from topk_reinforce.serving.histories.memory import Memory
from topk_reinforce.serving.histories.profile import Page
from topk_reinforce.serving.server.log_files import utc
from topk_reinforce.serving.server.slate_log import Asked

NOON = 1_700_000_000_000


def show(memory, user, request, items, at=0, context=None, attributes=()):
    outputs = {
        "items": np.array([[x.encode() for x in items]], object),
        "propensities": np.ones((1, len(items))),
    }
    memory.slates.record(request, 1, outputs, [user], utc(NOON + at), [Asked(context or {}, attributes)])
    memory.show(user, Page(NOON + at, request, context or {}, {x: {} for x in items}), attributes)


def history(memory, user):
    return [(event.item, event.reward) for event in memory.profile(user).history(["tab"])]


def test_the_store_and_a_run_count_the_same_rewards(tmp_path):
    memory = Memory(tmp_path / "events")
    show(memory, "=ann", "r1", ["a", "b", "c"], context={"tab": 'x;"=y'}, attributes=["country=;=DE"])
    show(memory, "=ann", "r2", ["b", "d"], at=9000)
    events = [
        {"item": "a"},
        {"item": "b", "request_id": "r1", "event": "Watch", "reward": 2},
        {"item": "b", "request_id": "r1", "event": "watch", "reward": 5},
        {"item": "b", "request_id": "r1", "event": "like"},
        {"item": "d", "reward": -1},
        {"item": "searched"},
    ]
    for _ in range(2):
        memory.react([{"user": "=ann", "time_ms": NOON + 10_000, **event} for event in events])
    expected = [("a", 1), ("b", 6), ("c", 0), ("b", 0), ("d", -1)]
    assert history(Memory(tmp_path / "events"), "=ann") == [*expected, ("searched", 1)]

    corpus = ingest_logs(
        tmp_path / "events", tmp_path / "corpus", "columns.context=tab", "columns.reward=other"
    )
    assert read_targets(corpus)[["item", "reward"]].apply(tuple, axis=1).tolist() == expected
    (record,) = read_records(corpus)
    assert (record["user"], record["attributes"]) == (["=ann"], ["country=;=DE"])
    assert record["context"] == ['x;"=y'] * 3 + [""] * 2


def test_slates_are_not_taken_for_failures_while_there_are_no_reactions(tmp_path):
    show(memory := Memory(tmp_path / "events"), "ann", "r1", ["a"])
    show(memory, "bob", "r2", ["a"])
    with pytest.raises(InputError, match="wait for an event"):
        ingest_logs(tmp_path / "events", tmp_path / "first")
    memory.react([{"user": "ann", "item": "a"}])
    ingest_logs(tmp_path / "events", tmp_path / "second", cache=tmp_path / "cache")
    next((tmp_path / "events").glob("reactions-*")).unlink()
    with pytest.raises(InputError, match="no reactions"):
        ingest_logs(tmp_path / "events", tmp_path / "third", cache=tmp_path / "cache")


def test_a_profile_is_bounded_and_expires(tmp_path, monkeypatch):
    memory = Memory(tmp_path, expire_days=1)
    memory.react([{"user": "ann", "item": f"x{n}", "time_ms": NOON - 900 + n} for n in range(900)])
    for page in range(30):
        show(memory, "ann", f"r{page}", [f"{page}-{n}" for n in range(10)], at=page)
    stored = memory.profile("ann")
    assert sum(len(page.items) for page in stored.pages) == profile.MAX_REACTED + profile.MAX_IGNORED
    assert [x for x, reward in history(memory, "ann") if reward] == [f"x{n}" for n in range(400, 900)]
    assert history(memory, "ann")[500:][::47] == [("25-2", 0), ("29-9", 0)]

    tomorrow = time.time() + 86_401
    monkeypatch.setattr(time, "time", lambda: tomorrow)
    assert history(memory, "ann") == []
    show(memory, "bob", "r", ["a"])
    monkeypatch.undo()
    assert history(memory, "ann") == []


def test_an_erasure_leaves_no_trace_and_loses_nobody_elses_event(tmp_path):
    memory, stop, sent = Memory(tmp_path), threading.Event(), []
    show(memory, "secret", "theirs", ["two\nlines"], attributes=["town=Xanadu"])
    show(memory, "bob", "kept", ["cr\rx", "=1"])
    before = next(tmp_path.glob("slates-*")).read_bytes()

    def go_on():
        while not stop.is_set():
            sent.append(memory.react([{"user": "bob", "item": f"n{len(sent)}"}]))

    (writer := threading.Thread(target=go_on)).start()
    try:
        for _ in range(15):
            memory.react([{"user": "secret", "item": "a"}] * 50)
            Memory(tmp_path).erase(["secret"])
    finally:
        stop.set()
        writer.join()
    everything = b"".join(path.read_bytes() for path in tmp_path.iterdir())
    assert not any(word in everything for word in (b"secret", b"Xanadu", b"theirs"))
    assert next(tmp_path.glob("reactions-*")).read_text().count(",bob,") == len(sent)
    assert before.endswith(next(tmp_path.glob("slates-*")).read_bytes().partition(b"\n")[2])
    assert history(memory, "bob")[:2] == [("cr\rx", 0), ("=1", 0)]
    assert not any(path.stat().st_mode & 0o007 for path in tmp_path.iterdir() if path.stat().st_size)


def test_a_reaction_that_names_only_its_request_is_erased_with_its_slate(tmp_path):
    show(memory := Memory(tmp_path), "ann", "hers", ["a"])
    memory.react([{"request_id": "hers", "item": "a"}, {"request_id": "other", "item": "a"}])
    assert memory.erase(["ann"]) == 2
