import pytest

from topk_reinforce.common import storage
from topk_reinforce.common.errors import InputError
from topk_reinforce.serving.releases.base_path import list_versions, move_version
from topk_reinforce.serving.releases.checksums import local_version, verify
from topk_reinforce.serving.releases.manifest import FLAVOURS, flavours_in
from topk_reinforce.serving.releases.registry import Registry


@pytest.fixture
def push(tmp_path, releases):
    for flavour in FLAVOURS:
        (tmp_path / "exports" / flavour).mkdir(parents=True)
        (tmp_path / "exports" / flavour / "saved_model.pb").write_text(flavour)
        (tmp_path / "exports" / flavour / "weights").write_text("large")
    return lambda: releases.push(flavours_in(tmp_path / "exports"))


@pytest.fixture
def releases(place):
    return Registry(f"{place}/serving")


def served(releases):
    portable, scann = (list_versions(f"{releases.folder}/{flavour}") for flavour in FLAVOURS)
    assert portable == scann
    return scann


def test_rollback_withdraws_later_versions_whose_numbers_are_not_used_again(releases, push):
    first, second, third = push(), push(), push()
    assert releases.roll_back(releases.earlier_version(None)) == [third]
    assert (served(releases), served(releases.withdrawn)) == ([first, second], [third])
    fourth = push()
    assert fourth > third
    assert releases.roll_back(releases.earlier_version(first)) == [second, fourth]
    assert served(releases) == [first]


def test_rollback_needs_an_earlier_version(releases, push):
    first = push()
    with pytest.raises(InputError, match="is the only one"):
        releases.earlier_version(None)
    second = push()
    with pytest.raises(InputError, match=f"Choose from {first}"):
        releases.earlier_version(second)


def test_pruning_keeps_the_newest(releases, push):
    versions = [push() for _ in range(4)]
    releases.prune(2)
    assert served(releases) == versions[2:]
    releases.prune(1)
    assert served(releases) == versions[3:]


def test_a_push_cut_off_between_the_flavours_is_finished_on_a_disk_and_undone_in_a_bucket(releases, push):
    versions = [push(), push()]
    move_version(releases.path(versions[1]), f"{releases.folder}/scann/.pushing")
    releases.repair()
    assert served(releases) == (versions[:1] if "://" in releases.folder else versions)


def test_a_push_cut_off_while_copying_is_undone(releases, push, tmp_path):
    version = push()
    storage.copy_folder(str(tmp_path / "exports/portable"), f"{releases.folder}/portable/.pushing")
    releases.repair()
    assert [storage.list_folder(f"{releases.folder}/{each}") for each in FLAVOURS] == [[str(version)]] * 2


def test_a_rollback_cut_off_between_the_flavours_is_finished(releases, push):
    first, second = push(), push()
    move_version(releases.path(second, "portable"), releases.withdrawn.path(second, "portable"))
    releases.repair()
    assert (served(releases), served(releases.withdrawn)) == ([first], [second])


def test_a_copy_of_a_version_with_a_file_replaced_has_the_right_checksums(releases, push):
    first = push()
    second = releases.publish_edition(first, {"assets/blocked.txt": b"a", "saved_model.pb": b"new"})
    assert served(releases) == [first, second]
    for flavour in FLAVOURS:
        for version, graph in ((first, flavour.encode()), (second, b"new")):
            with local_version(releases.path(version, flavour)) as copy:
                verify(copy, "it")
                assert storage.read_bytes(f"{copy}/saved_model.pb") == graph
                assert storage.exists(f"{copy}/assets/blocked.txt") == (version == second)


@pytest.mark.parametrize(("content", "cause"), [(b"\0" * 5, "has the wrong checksum"), (None, "is missing")])
def test_a_download_that_differs_from_what_was_pushed_is_refused(releases, push, content, cause):
    folder = releases.path(push())
    storage.write_bytes(f"{folder}/weights", content) if content else storage.remove(f"{folder}/weights")
    uri = folder if storage.is_remote(folder) else f"file://{folder}"
    with pytest.raises(InputError, match=f"{folder} is damaged .weights {cause}"), local_version(uri):
        pass


def test_a_part_of_a_version_in_a_bucket_is_not_in_service_and_its_withdrawn_copy_survives(place, push):
    releases = Registry(f"{'' if storage.is_remote(place) else 'file://'}{place}/serving")
    first, second = push(), push()
    releases.roll_back(first)
    storage.write_bytes(f"{releases.path(second)}/weights", b"the removal was cut off")
    assert releases.in_service == first
    releases.repair()
    assert not storage.exists(releases.path(second))
    assert served(releases.withdrawn) == [second]
