import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from topk_reinforce.common import storage
from topk_reinforce.common.errors import InputError, StorageError
from topk_reinforce.common.storage import bucket, staging
from topk_reinforce.ingest.tables.files import find_files
from topk_reinforce.ingest.tables.folders import WORKDIR_MARKER

FILES = {"a b/é+%20=.gz": b"not gzip", "a b/deep/empty": b"", "top": b"top"}


def fill(folder, files=FILES):
    for name, content in files.items():
        storage.write_bytes(f"{folder}/{name}", content)


def contents(folder):
    return {name: storage.read_bytes(file.path) for name, file in storage.walk(folder).items()}


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    (tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    return tmp_path / "tmp"


def test_files_are_written_listed_and_removed(place):
    fill(place)
    fill(f"{place}/a b2")
    assert storage.list_folder(place) == ["a b", "a b2", "top"]
    assert [storage.stat(f"{place}/{name}").kind for name in ("a b", "top")] == ["folder", "file"]
    assert storage.stat(f"{place}/top").size == 3
    storage.remove(f"{place}/a b2")
    assert contents(place) == FILES
    storage.remove(f"{place}/a b")
    storage.write_bytes(f"{place}/top", b"again")
    assert contents(place) == {"top": b"again"}


def test_what_is_missing_is_empty_or_not_found(place, tmp_path):
    assert (storage.stat(place), storage.list_folder(place), storage.walk(place)) == (None, [], {})
    storage.remove(place)
    for use in (storage.read_bytes, storage.open_file, lambda path: storage.copy_folder(path, str(tmp_path))):
        with pytest.raises(FileNotFoundError):
            use(f"{place}/nothing")


def test_a_file_of_many_blocks_comes_back_whole_and_from_any_offset(place, tmp_path, monkeypatch):
    monkeypatch.setattr(bucket, "BLOCK_BYTES", 6 << 20)
    content = np.random.default_rng(0).bytes(13 << 20)
    (tmp_path / "sent").write_bytes(content)
    storage.copy_file(str(tmp_path / "sent"), f"{place}/large")
    storage.copy_file(f"{place}/large", f"{place}/copied")
    monkeypatch.setattr(bucket, "MAX_COPY_BYTES", 1)
    storage.copy_file(f"{place}/copied", f"{place}/streamed")
    storage.remove(f"{place}/large")
    storage.copy_file(f"{place}/streamed", str(tmp_path / "received"))
    assert (tmp_path / "received").read_bytes() == storage.read_bytes(f"{place}/copied") == content
    with storage.open_file(f"{place}/copied") as file:
        file.seek(len(content) - 10)
        assert (file.size(), file.read(99), file.read(1)) == (len(content), content[-10:], b"")


def test_folders_are_copied_in_every_direction(place, tmp_path):
    fill(tmp_path / "from")
    storage.copy_folder(str(tmp_path / "from"), f"{place}/one")
    storage.copy_folder(f"{place}/one", f"{place}/two", link=True, skip={"top"})
    storage.copy_folder(f"{place}/two", str(tmp_path / "back"))
    assert contents(str(tmp_path / "back")) | {"top": b"top"} == FILES
    assert not (tmp_path / "back/top").exists()


def test_rewriting_a_linked_copy_leaves_the_original(tmp_path):
    fill(tmp_path / "one")
    storage.copy_folder(str(tmp_path / "one"), str(tmp_path / "two"), link=True)
    assert (tmp_path / "one/top").samefile(tmp_path / "two/top")
    storage.write_bytes(str(tmp_path / "two/top"), b"changed")
    assert contents(str(tmp_path / "one")) == FILES


def test_a_write_that_fails_leaves_the_file_as_it_was(place, temporary):
    fill(place)
    with pytest.raises(KeyError), storage.whole_file(f"{place}/top") as path:
        Path(path).write_text("half")
        raise KeyError
    assert (contents(place), os.listdir(temporary)) == (FILES, [])


def test_staged_folders_go_both_ways_and_are_removed(place, temporary):
    with storage.local_output(place) as output:
        fill(output)
    with storage.local_copy(place) as copy:
        assert not storage.is_remote(copy) and contents(copy) == FILES
    assert os.listdir(temporary) == []


def test_a_download_that_would_fill_the_disk_is_refused(tmp_path, temporary, monkeypatch):
    fill(tmp_path / "bucket")
    monkeypatch.setattr(staging.shutil, "disk_usage", lambda _: SimpleNamespace(free=staging.SPARE_BYTES))
    with pytest.raises(StorageError, match="Set TMPDIR"), storage.local_copy(f"file://{tmp_path}/bucket"):
        pass
    assert os.listdir(temporary) == []


def test_the_scratch_of_a_killed_process_is_removed_and_that_of_a_live_one_is_not(temporary):
    program = (
        "import os; from topk_reinforce.common import storage\n"
        "with storage.scratch_folder(): os.kill(os.getpid(), 9)"
    )
    with storage.scratch_folder() as live:
        killed = subprocess.run([sys.executable, "-c", program], env=os.environ | {"TMPDIR": str(temporary)})
        assert (killed.returncode, len(os.listdir(temporary))) == (-signal.SIGKILL, 2)
        with storage.scratch_folder():
            pass
        assert list(temporary.iterdir()) == [Path(live).parent]


@pytest.mark.parametrize(
    ("path", "endpoint", "message"),
    [
        ("s3://", "http://127.0.0.1:9", "names no bucket"),
        ("s3://topk/a//b", "http://127.0.0.1:9", "does not resolve"),
        ("s3://topk/a", "ftp://127.0.0.1:9", "AWS_ENDPOINT_URL cannot be"),
        ("s3://topk/a", "http://127.0.0.1:port", "AWS_ENDPOINT_URL cannot be"),
        ("wrong://topk/a", "http://127.0.0.1:9", "Use a local path, s3:// or gs://"),
    ],
)
def test_a_bad_address_says_how_to_write_it(path, endpoint, message, monkeypatch):
    from stores import environment

    for name, value in environment(endpoint).items():
        monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=message):
        storage.exists(path)


def test_logs_are_found_by_folder_and_by_glob_but_not_in_a_workdir(place):
    names = ["day=1/a.csv", "day=2/b.csv", "day=2/_SUCCESS", f"work/{WORKDIR_MARKER}", "work/cache/c.csv"]
    fill(place, dict.fromkeys(names, b"rows"))
    for pattern, found in ((place, names[:2]), (f"{place}/day=?/b.*", names[1:2])):
        assert [file.path for file in find_files([pattern])] == [f"{place}/{name}" for name in found]
