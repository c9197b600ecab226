import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from server_process import Server
from support import topk

from topk_reinforce.common import storage
from topk_reinforce.common.errors import StoreRefusedError, StoreUnreachableError
from topk_reinforce.common.storage import faults
from topk_reinforce.serving.releases.base_path import numbered_folders
from topk_reinforce.serving.releases.checksums import local_version
from topk_reinforce.serving.releases.manifest import FLAVOURS
from topk_reinforce.serving.releases.registry import Registry

# `topk`, with the store killed when one export is published and the other lacks only its graph.
KILLING_TOPK = """
import os, re, sys
from topk_reinforce.common import storage
from topk_reinforce.pipeline.cli import main
store, copy_file = int(sys.argv.pop(1)), storage.copy_file
def copy_or_kill(source, destination, **options):
    if re.search(r"scann/\\d+/saved_model.pb", destination):
        os.kill(store, 9)
    copy_file(source, destination, **options)
storage.copy_file = copy_or_kill
main()
"""


def test_a_listing_of_over_a_thousand_keys_is_whole(place, s3):
    names = [f"{number:04}" for number in range(1010)]
    storage.write_bytes(f"{place}/one", b"")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: storage.copy_file(f"{place}/one", f"{place}/many/{name}"), names))
    assert storage.list_folder(f"{place}/many") == names
    storage.remove(f"{place}/many")
    assert list(storage.walk(place)) == ["one"]


@pytest.mark.parametrize("variable", ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"])
def test_a_wrong_key_is_refused_and_never_looks_like_an_empty_folder(place, s3, variable, monkeypatch):
    monkeypatch.setenv(variable, "wrong")
    for use in (storage.exists, storage.list_folder, storage.read_bytes, storage.remove):
        with pytest.raises(StoreRefusedError, match=f"refused access to {place}"):
            use(place)


@pytest.mark.slow
def test_every_command_names_a_wrong_key_and_changes_nothing(site, s3, tmp_path):
    before, model = storage.walk(site.workdir), site.workdir
    for command in (
        site.command,
        ["status", model],
        ["rollback", model],
        ["block", model, "1"],
        ["recommend", model, "--history", "1"],
        ["evaluate", model, site.logs],
        ["serve", model, "--rest-port", 0, "--grpc-port", 0],
        ["mirror", model, tmp_path / "models", "--once"],
    ):
        finished = topk(*command, env=os.environ | {"AWS_SECRET_ACCESS_KEY": "wrong"})
        assert finished.returncode == 2, finished.stderr
        assert "refused access to s3://" in finished.stderr and "Traceback" not in finished.stderr
    assert storage.walk(site.workdir) == before


@pytest.mark.slow
def test_a_read_outlasts_a_restart_and_an_outage_has_an_error_of_its_own(backend, place, monkeypatch):
    storage.write_bytes(f"{place}/file", content := os.urandom(3 << 20))
    with storage.open_file(f"{place}/file") as file:
        start = file.read(10)
        backend.kill()
        monkeypatch.setattr(faults, "OUTAGE_SECONDS", 0)
        monkeypatch.setattr(faults, "PAUSES", (0.1,))
        with pytest.raises(StoreUnreachableError, match=f"Cannot reach {backend.endpoint}"):
            storage.list_folder(place)
        monkeypatch.setattr(faults, "PAUSES", (1,) * 120)
        (restart := threading.Timer(1, backend.start)).start()
        try:
            assert start + file.read() == content
        finally:
            restart.join()


@pytest.mark.slow
def test_a_store_killed_in_a_push_leaves_serving_whole_and_the_next_run_recovers(backend, site, tmp_path):
    registry, first = Registry(f"{site.workdir}/serving"), site.first.version
    server = Server(site.workdir, tmp_path / "slates")
    try:
        command = [sys.executable, "-c", KILLING_TOPK, str(backend.process.pid), *site.command]
        cut = subprocess.run(command, capture_output=True, text=True)
        assert server.predict({"instances": [["15"]]}).status == 200
        backend.kill()
        backend.start()
        assert cut.returncode == 1 and "Traceback" not in cut.stderr, cut.stderr
        assert "was cut off" in cut.stderr and f"Cannot reach {backend.endpoint}" in cut.stderr

        assert len(numbered_folders(f"{registry.folder}/scann")) == 2 and registry.versions == [first]
        for flavour in FLAVOURS:
            with local_version(registry.path(first, flavour)) as verified:
                assert storage.exists(f"{verified}/saved_model.pb")
        assert server.metric("topk_model_version") == first

        result = site.run()
        assert (result.pushed, result.warm_started, result.files_read) == (True, True, 0)
        for flavour in FLAVOURS:
            files = storage.walk(f"{registry.folder}/{flavour}")
            assert {name.split("/")[0] for name in files} == {str(first), str(result.version)}
        server.wait_until(lambda: server.metric("topk_model_version") == result.version)
    finally:
        server.close()


@pytest.mark.slow
def test_a_version_that_reads_as_zeros_is_not_loaded(site):
    weights = f"{site.workdir}/serving/scann/{site.first.version}/variables/variables.data-00000-of-00001"
    content = storage.read_bytes(weights)
    storage.write_bytes(weights, content[:512].ljust(len(content), b"\0"))
    finished = topk("recommend", site.workdir, "--history", "1")
    assert finished.returncode == 2 and "has the wrong checksum" in finished.stderr
