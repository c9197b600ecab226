import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from topk_reinforce.common import storage
from topk_reinforce.common.errors import InputError
from topk_reinforce.serving.releases import mirror as mirror_module
from topk_reinforce.serving.releases.base_path import list_versions
from topk_reinforce.serving.releases.manifest import FLAVOURS, flavours_in
from topk_reinforce.serving.releases.mirror import Mirror
from topk_reinforce.serving.releases.registry import Registry

DEPLOY = Path(__file__).parents[2] / "deploy"


@pytest.fixture
def registry(place):
    return Registry(f"{place}/serving")


@pytest.fixture
def push(registry, tmp_path):
    def push_(weights):
        for flavour in FLAVOURS:
            storage.write_bytes(f"{tmp_path}/exports/{flavour}/saved_model.pb", flavour.encode())
            storage.write_bytes(f"{tmp_path}/exports/{flavour}/variables/data", weights)
        return registry.push(flavours_in(tmp_path / "exports"))

    return push_


@pytest.fixture
def models(tmp_path):
    return tmp_path / "models"


def test_it_follows_pushes_blocks_and_rollbacks_and_never_leaves_the_server_without(
    place, registry, push, models, monkeypatch
):
    mirror, remove, left = Mirror(place, str(models)), mirror_module.remove_version, []
    monkeypatch.setattr(
        mirror_module, "remove_version", lambda path: (remove(path), left.append(list_versions(str(models))))
    )
    first, second = push(b"1"), push(b"2")
    assert (mirror.update(), list_versions(str(models))) == (second, [second])
    assert (models / f"{second}/saved_model.pb").read_text() == "portable"

    blocked = registry.publish_edition(second, {"assets/blocked.txt": b"a"})
    assert (mirror.update(), list_versions(str(models))) == (blocked, [second, blocked])
    assert (models / f"{blocked}/assets/blocked.txt").read_text() == "a"
    assert (models / f"{blocked}/variables/data").samefile(models / f"{second}/variables/data")

    registry.roll_back(first)
    assert (mirror.update(), left) == (first, [[first, blocked], [first]])
    assert (models / f"{first}/variables/data").read_text() == "1"

    storage.remove(place)
    with pytest.raises(InputError, match=r"does not exist|holds no pushed model"):
        mirror.update()
    assert os.listdir(models) == [str(first)]


def test_a_damaged_version_is_passed_over_until_it_changes(place, registry, push, models, caplog):
    mirror, first, second = Mirror(place, str(models)), push(b"1"), push(b"22")
    storage.write_bytes(weights := f"{registry.path(second, 'portable')}/variables/data", b"\0")
    assert (mirror.update(), mirror.update(), os.listdir(models)) == (first, first, [str(first)])
    assert caplog.text.count("has the wrong checksum") == 1
    storage.write_bytes(weights, b"22")
    assert mirror.update() == second


def test_it_refuses_a_folder_whose_versions_it_would_remove(tmp_path):
    (tmp_path / "7").mkdir()
    with pytest.raises(InputError, match="not a mirror's"), Mirror("work", str(tmp_path)).locked():
        pass
    with pytest.raises(InputError, match="not on a disk"), Mirror("work", f"file://{tmp_path}").locked():
        pass


def test_the_manifests_commands_fill_the_folder_that_the_server_mounts(place, push, tmp_path):
    def pod(name):
        objects = yaml.safe_load_all((DEPLOY / name).read_text())
        return next(each for each in objects if each["kind"] == "Deployment")["spec"]["template"]["spec"]

    def command(container):
        (mount,) = container["volumeMounts"]
        assert mount["name"] == served["name"]
        words = [word.replace(mount["mountPath"], str(tmp_path)) for word in container["command"][1:]]
        return [
            Path(sys.executable).with_name("topk"),
            *(word.replace("$(WORKDIR)", place) for word in words),
        ]

    served, patch = pod("kubernetes.yaml")["containers"][0]["volumeMounts"][0], pod("mirror.yaml")
    base_path, first = str(tmp_path / served["subPath"]), push(b"1")
    subprocess.run(command(patch["initContainers"][0]), check=True)
    assert list_versions(base_path) == [first]
    second = push(b"2")
    with subprocess.Popen(command(patch["containers"][1]), stderr=subprocess.PIPE, text=True) as sidecar:
        said = sidecar.stderr.readline()
        sidecar.send_signal(signal.SIGTERM)
    assert f"Copied version {second}" in said
    assert (sidecar.returncode, list_versions(base_path)) == (0, [first, second])
