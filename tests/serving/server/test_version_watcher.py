import gc
import shutil
import weakref

import pytest
import tensorflow as tf
from tensorflow_serving.apis.get_model_status_pb2 import ModelVersionStatus

from topk_reinforce.serving.releases.manifest import MANIFEST, WARMUP
from topk_reinforce.serving.server import metrics
from topk_reinforce.serving.server.watcher import VersionWatcher


@pytest.fixture
def push(exports, tmp_path):
    return lambda name: shutil.copytree(exports / "portable", tmp_path / str(name))


def states(watcher):
    return {n: ModelVersionStatus.State.Name(status.state) for n, status in watcher.statuses.items()}


def failures():
    return metrics.REGISTRY.get_sample_value("topk_model_load_failures_total")


def test_it_serves_the_newest_version_that_works_as_versions_come_and_go(push, tmp_path):
    push(9)
    warm_up = push(10) / WARMUP
    whole = warm_up.read_bytes()
    warm_up.write_bytes(whole[:-9])
    (tmp_path / "11").mkdir()
    (push(12) / MANIFEST).unlink()
    watcher = VersionWatcher(str(tmp_path))
    assert states(watcher) == {9: "AVAILABLE", 10: "END", 11: "END", 12: "END"}
    causes = [watcher.statuses[version].status.error_message for version in (10, 11, 12)]
    assert "warm-up" in causes[0] and "saved_model.pb" in causes[1] and "manifest" in causes[2]

    failed = failures()
    watcher.poll()
    assert failures() == failed, "unchanged files are not tried again"

    old = watcher.current
    warm_up.write_bytes(whole)
    watcher.poll()
    assert (watcher.current.version, states(watcher)[9], states(watcher)[10]) == (10, "END", "AVAILABLE")
    assert watcher.statuses[10].status.error_message == ""
    assert old.predict("", {"history": tf.make_tensor_proto([["a"]])})["items"].shape == (1, 4)
    released = weakref.ref(old)
    del old
    gc.collect()
    assert released() is None

    shutil.rmtree(tmp_path / "10")
    watcher.poll()
    assert watcher.current.version == 9
    shutil.rmtree(tmp_path)
    watcher.poll()
    assert (watcher.current.version, states(watcher)[9]) == (9, "AVAILABLE")


def test_a_version_named_directly_is_served_alone_and_needs_no_warm_up_file(push):
    folder = push(7)
    (folder / WARMUP).unlink()
    push(8)
    watcher = VersionWatcher(f"{folder}/")
    watcher.poll()
    assert states(watcher) == {7: "AVAILABLE"}
