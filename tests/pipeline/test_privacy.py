"""Other accounts on the machine can read serving/, and nothing that names a user."""

import os
import stat
import tarfile
from pathlib import Path

import numpy as np
import pytest

from topk_reinforce.common import storage
from topk_reinforce.pipeline.output import write_whole
from topk_reinforce.serving.server.slate_log import SlateLog
from topk_reinforce.steps.workdir import Workdir

RELEASES = sorted(Path(__file__).parents[1].glob("releases/*.tar.xz"))
SLATE = {"items": np.array([[b"a"]], object), "propensities": np.ones((1, 1))}


@pytest.fixture(autouse=True)
def _umask_of_a_team():
    before = os.umask(0o002)
    yield
    os.umask(before)


def readable(folder, read=stat.S_IROTH, enter=stat.S_IXOTH):
    """By someone who knows every name."""
    found = set()
    for path in folder.iterdir() if folder.stat().st_mode & enter else ():
        found |= (
            readable(path, read, enter) if path.is_dir() else {path} if path.stat().st_mode & read else set()
        )
    return found


def files_in(folder):
    return set(filter(Path.is_file, folder.rglob("*")))


def assert_only_serving_is_open(workdir):
    assert readable(workdir) == files_in(workdir / "serving") | {workdir / "topk-workdir.json"}
    assert readable(workdir, stat.S_IRGRP, stat.S_IXGRP) == files_in(workdir)


def test_a_run_leaves_only_serving_open_though_its_files_are_links_into_the_artifacts(first_run):
    if not (first_run.folder / "logs.csv").stat().st_mode & stat.S_IROTH:
        pytest.skip("This umask closes everything.")
    assert_only_serving_is_open(first_run.workdir)
    assert any(path.stat().st_nlink > 1 for path in files_in(first_run.workdir / "serving"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name[:7])
def test_an_earlier_releases_workdir_is_closed_and_the_users_own_files_are_left(release, tmp_path):
    with tarfile.open(release) as archive:
        archive.extractall(tmp_path)
    workdir = tmp_path / "work"
    for path in (workdir, *workdir.rglob("*")):
        path.chmod(0o2775 if path.is_dir() else 0o664)
    (workdir / "notes.txt").touch()
    Workdir.open(workdir)
    assert workdir / "notes.txt" in readable(workdir)
    (workdir / "notes.txt").unlink()
    assert_only_serving_is_open(workdir)
    assert stat.S_IMODE((workdir / "artifacts").stat().st_mode) == 0o2770


def test_slate_logs_old_and_new_are_closed_but_not_their_folder(tmp_path):
    tmp_path.chmod(0o775)
    for name in ("slates-2024-03-14-abc-users.csv", "clicks.csv"):
        (tmp_path / name).touch()
    SlateLog(tmp_path).record("r", 1, SLATE, ["ann"])
    assert readable(tmp_path) == {tmp_path / "clicks.csv"}
    assert [stat.S_IMODE(path.stat().st_mode) for path in tmp_path.glob("slates-*")] == [0o660] * 2


def test_slates_for_all_users_and_scratch_folders_are_closed(tmp_path):
    write_whole(tmp_path / "slates.csv", "ann", private=True)
    assert stat.S_IMODE((tmp_path / "slates.csv").stat().st_mode) == 0o660
    with storage.scratch_folder() as scratch:
        Path(scratch, "rows").touch()
        assert not readable(Path(scratch).parent)
