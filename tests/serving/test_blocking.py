import json
import subprocess
import sys

import pytest
import tensorflow as tf
from examples import answers, example, items_of, slates_in

from topk_reinforce.common import storage
from topk_reinforce.common.errors import InputError
from topk_reinforce.serving import Recommender
from topk_reinforce.serving.predictor import Predictor
from topk_reinforce.serving.releases.base_path import list_versions
from topk_reinforce.serving.releases.blocking import block, roll_back
from topk_reinforce.serving.releases.checksums import local_version
from topk_reinforce.serving.releases.loading import ServedModel
from topk_reinforce.serving.releases.manifest import BLOCKED, FLAVOURS, INDEXED_ITEMS, flavours_in
from topk_reinforce.serving.releases.registry import Registry
from topk_reinforce.serving.releases.takedowns import Takedowns, mask_of
from topk_reinforce.serving.server.watcher import VersionWatcher


@pytest.fixture
def registry(place):
    return Registry(f"{place}/serving")


@pytest.fixture
def push(tmp_path, registry):
    """Of the files that blocking reads. The argument is the order of the index."""

    def push(items="abcd"):
        for flavour in FLAVOURS:
            storage.write_bytes(f"{tmp_path}/exports/{flavour}/saved_model.pb", items.encode())
            storage.write_bytes(f"{tmp_path}/exports/{flavour}/{BLOCKED}", mask_of([]))
        storage.write_bytes(f"{tmp_path}/exports/scann/{INDEXED_ITEMS}", json.dumps(list(items)).encode())
        return registry.push(flavours_in(tmp_path / "exports"))

    return push


def on_offer(registry):
    """What a server would load: the model, and its blocked items."""
    found = set()
    for base_path in (f"{registry.folder}/{flavour}" for flavour in FLAVOURS):
        with local_version(f"{base_path}/{list_versions(base_path)[-1]}") as folder:
            items, lines = (storage.read_bytes(f"{folder}/{x}").decode() for x in ("saved_model.pb", BLOCKED))
        found.add((items, "".join(sorted(items[int(line)] for line in lines.split()[1:]))))
    (only,) = found
    return only


def test_a_block_outlives_pushes_and_rollbacks_until_it_is_undone(registry, push):
    first = push("abcd")
    assert block(registry, ["b", "z"]) > first
    assert (on_offer(registry), registry.versions) == (("abcd", "b"), [first])
    second = push("zdcb")
    assert on_offer(registry) == ("zdcb", "bz")
    block(registry, ["c"])
    version, withdrawn, edition = roll_back(registry, None)
    assert (version, withdrawn, registry.withdrawn.versions) == (first, [second], [second])
    assert (on_offer(registry), registry.in_service, edition > second) == (("abcd", "bc"), first, True)
    block(registry, ["b", "c"], undo=True)
    assert on_offer(registry) == ("abcd", "")
    with pytest.raises(InputError, match="'b' is not blocked"):
        block(registry, ["b"], undo=True)


def test_only_a_change_to_what_is_served_makes_an_edition(registry, push):
    first = push()
    edition = block(registry, ["a"])
    assert block(registry, ["a", "stranger"]) is None
    push()
    assert roll_back(registry, first)[2] is None
    assert list_versions(f"{registry.folder}/scann") == [first, edition]


def test_editions_do_not_pile_up_or_count_as_versions_to_keep(registry, push):
    first, second = push(), push()
    editions = [block(registry, [item]) for item in "abc"]
    registry.prune(2)
    assert list_versions(f"{registry.folder}/portable") == [first, second, *editions[1:]]
    third = push()
    registry.prune(1)
    assert (list_versions(f"{registry.folder}/portable"), registry.editions[editions[0]]) == ([third], second)


def test_a_rollback_that_was_cut_off_after_its_edition_is_finished(registry, push):
    first, second = push("abcd"), push("dcba")
    registry.publish_edition(first, {BLOCKED: mask_of([0])})
    registry.repair()
    assert (registry.versions, registry.withdrawn.versions) == ([first], [second])
    assert on_offer(registry) == ("abcd", "a")


def test_a_rollback_that_was_cut_off_before_it_removed_an_edition_is_finished(registry, push):
    push("abcd")
    second = push("dcba")
    registry.publish_edition(second, {})
    registry._withdraw(second)
    registry.repair()
    assert on_offer(registry) == ("abcd", "")


def test_a_damaged_list_of_blocks_stops_a_push(registry, push):
    first = push()
    storage.write_bytes(f"{registry.folder}/takedowns.json", b"{")
    with pytest.raises(InputError, match="would bring blocked items back"):
        push()
    assert registry.versions == [first]


@pytest.mark.parametrize("item", ["", "a" * 1001, "\udcff"])
def test_what_is_no_id_is_refused(registry, push, item):
    push()
    with pytest.raises(InputError, match="is no id"):
        block(registry, ["a", item])
    assert on_offer(registry) == ("abcd", "")


@pytest.mark.parametrize(("flavour", "count"), [("portable", 6), ("scann", 5400)])
def test_no_request_gets_a_blocked_item_and_slates_stay_full(tmp_path, shop, flavour, count):
    registry = Registry(str(tmp_path / "serving"))
    registry.push(flavours_in(shop.folder))
    ranking = items_of(Predictor(shop.served["portable"]).recommend([[]], k=6000, greedy=True)[0])
    blocked, left = ranking[:count], ranking[count:]
    block(registry, blocked)
    rows = [example(temperature=0.0), example(include=ranking[:5500]), *[example(k=50, k_greedy=0)] * 30]
    served = ServedModel.load(f"{registry.folder}/{flavour}")
    greedy, listed, *sampled = map(items_of, answers(served, rows))
    assert len(set(greedy) & set(left[:10])) >= 9 and listed[:7] == left[:7]
    assert all(len(slate) == 50 and set(slate) <= set(left) for slate in sampled)


def polled(watcher):
    """Its version, and the items of a slate."""
    watcher.poll()
    outputs = watcher.current.predict("", {"history": tf.make_tensor_proto([[""]])})
    return watcher.current.version, {int(item[1]) for item in items_of(slates_in(outputs)[0])}


def test_a_server_follows_blocks_without_loading_and_keeps_them_past_broken_editions(tmp_path, small):
    def served():
        return polled(watcher)

    registry = Registry(str(tmp_path / "serving"))
    first = registry.push(flavours_in(small.folder))
    edition = block(registry, [f"i{item}" for item in range(7)])
    watcher = VersionWatcher(str(tmp_path))
    assert served() == (edition, {7, 8, 9})
    block(registry, ["i0"], undo=True)
    edition = block(registry, ["i9"])
    storage.remove(f"{registry.path(edition)}/variables")
    assert served() == (edition, {0, 7, 8})
    for item in ("i7", "i8"):
        storage.write_bytes(f"{registry.path(block(registry, [item]))}/{BLOCKED}", b"damaged")
        assert int(item[1]) not in served()[1]
    assert edition not in list_versions(f"{registry.folder}/scann")
    assert served()[1] == {0}
    assert items_of(Predictor(ServedModel.load(registry.path(first))).recommend([[]])[0]) == ["i0"]


def test_a_block_reaches_a_server_that_has_fallen_back_from_a_damaged_version(tmp_path, small, caplog):
    registry = Registry(str(tmp_path / "serving"))
    first, second = registry.push(flavours_in(small.folder)), registry.push(flavours_in(small.folder))
    storage.write_bytes(f"{registry.path(second)}/saved_model.pb", b"cut off")
    watcher = VersionWatcher(str(tmp_path))
    assert polled(watcher)[0] == first
    edition = block(registry, [f"i{item}" for item in range(7)])
    assert polled(watcher) == (edition, {7, 8, 9})
    assert (registry.in_service, registry.withdrawn.versions) == (first, [second])
    assert f"Version {second} is damaged, so version {first} takes its place" in caplog.text


def test_with_no_sound_version_a_block_fails_and_still_reaches_what_is_loaded(tmp_path, small):
    registry = Registry(str(tmp_path / "serving"))
    folder = registry.path(first := registry.push(flavours_in(small.folder)))
    watcher, predictor = VersionWatcher(folder), Predictor(ServedModel.load(str(tmp_path)))
    assert len(predictor.recommend([[]], k=10)[0]) == 10
    storage.write_bytes(f"{folder}/saved_model.pb", b"cut off")
    with pytest.raises(InputError, match="not in force: every version is damaged"):
        block(registry, [f"i{item}" for item in range(7)])
    assert polled(watcher) == (first, {7, 8, 9})
    assert set(items_of(predictor.recommend([[]], k=10)[0])) == {"i7", "i8", "i9"}
    assert not Takedowns.of(registry.folder).in_force


def test_a_version_with_every_item_withdrawn_still_loads_and_gives_empty_slates(tmp_path, shop, flavour):
    registry = Registry(str(tmp_path / "serving"))
    registry.push(flavours_in(shop.folder))
    edition = block(registry, [f"i{item}" for item in range(6000)])
    assert polled(VersionWatcher(f"{registry.folder}/{flavour}")) == (edition, set())


def test_a_rollback_refuses_a_damaged_version(registry, push):
    first, second = push(), push()
    storage.write_bytes(f"{registry.path(first, 'portable')}/saved_model.pb", b"cut off")
    with pytest.raises(InputError, match=f"Cannot go back to version {first}.*wrong checksum"):
        roll_back(registry, None)
    assert registry.in_service == second


def test_a_saved_model_brings_its_blocks_and_heeds_those_of_its_new_workdir(tmp_path, small):
    def absent(model):
        return {f"i{item}" for item in range(10)} - set(items_of(Recommender(model).recommend([[]], k=10)[0]))

    here, there = (Registry(f"{tmp_path}/{name}/serving") for name in ("here", "there"))
    here.push(flavours_in(small.folder))
    older = there.push(flavours_in(small.folder))
    block(here, ["i1"])
    block(there, ["i2"])
    Recommender(tmp_path / "here").save(tmp_path / "there", progress=False)
    assert absent(tmp_path / "there") == absent(there.path(older, "portable")) == {"i1", "i2"}


COMMAND = """
import sys
from topk_reinforce.pipeline.cli import main
try:
    main()
finally:
    assert "tensorflow" not in sys.modules
"""


def test_the_command_blocks_lists_and_undoes_without_tensorflow(tmp_path, small):
    def topk(*arguments):
        command = [sys.executable, "-c", COMMAND, "block", tmp_path, *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=True)

    Registry(str(tmp_path / "serving")).push(flavours_in(small.folder))
    (tmp_path / "status.html").touch()
    (tmp_path / "more.txt").write_text("i2\ntypo\n")
    done = topk("i1", "--file", tmp_path / "more.txt")
    assert done.stdout.startswith("3 items are blocked. Servers switch") and "'typo'" in done.stderr
    assert topk("--undo", "i2", "typo").stdout.startswith("2 items are no longer blocked")
    assert topk().stdout.split()[1:] == ["i1"]
    assert "By topk block: &#39;i1&#39;" in (tmp_path / "status.html").read_text()
