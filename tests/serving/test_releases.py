import shutil
from pathlib import Path

import pytest

from topk_reinforce.common.errors import InputError
from topk_reinforce.serving.releases.base_path import list_versions, move_version
from topk_reinforce.serving.releases.manifest import FLAVOURS
from topk_reinforce.serving.releases.registry import Registry


@pytest.fixture
def push(tmp_path, releases):
    for flavour in FLAVOURS:
        (tmp_path / "exports" / flavour).mkdir(parents=True)
        (tmp_path / "exports" / flavour / "saved_model.pb").write_text(flavour)
    return lambda: releases.push(str(tmp_path / "exports"))


# TensorFlow's file:// takes the paths that a bucket would.
@pytest.fixture(params=["", "file://"], ids=["folder", "url"])
def releases(request, tmp_path):
    return Registry(f"{request.param}{tmp_path}/serving")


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


def test_a_push_cut_off_between_the_flavours_is_finished(releases, push):
    versions = [push(), push()]
    move_version(releases.path(versions[1]), f"{releases.folder}/scann/.pushing")
    releases.repair()
    assert served(releases) == versions


def test_a_push_cut_off_while_copying_is_undone(releases, push, tmp_path):
    version = push()
    shutil.copytree(tmp_path / "exports/portable", tmp_path / "serving/portable/.pushing")
    releases.repair()
    assert [path.name for path in Path(tmp_path, "serving").glob("*/*")] == [str(version)] * 2


def test_a_rollback_cut_off_between_the_flavours_is_finished(releases, push):
    first, second = push(), push()
    move_version(releases.path(second, "portable"), releases.withdrawn.path(second, "portable"))
    releases.repair()
    assert (served(releases), served(releases.withdrawn)) == ([first], [second])
