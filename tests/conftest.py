import gc
import uuid
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import topk_reinforce  # noqa: F401  Selects Keras 2 before a test imports TensorFlow.
from topk_reinforce.common.extras import has_tfx
from topk_reinforce.common.memory import collecting_rarely

# isort: split
import tensorflow as tf

# With more threads, the order in which TensorFlow adds up gradients depends on timing, as do the last bits.
tf.config.threading.set_inter_op_parallelism_threads(1)
tf.config.threading.set_intra_op_parallelism_threads(1)

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


# These start whole pipelines again and again, and take two fifths of the time.
SLOW = {
    "test_backup",
    "test_own_pipeline",
    "test_simulation",
    "test_catalogue_changes",
    "test_cluster",
    "test_continuous",
    "test_erasure",
    "test_containers",
    "test_crashes",
    "test_loop",
    "test_simulated",
    "test_takedowns",
    "test_upgrade",
}


def pytest_addoption(parser):
    parser.addoption("--stores", default="", help="Test on these servers: any of 'seaweedfs minio gcs'.")


def pytest_ignore_collect(collection_path, config):
    if collection_path.name in ("components", "kubeflow", "test_kubeflow_on_s3.py") and not has_tfx():
        return True
    return (collection_path.name == "services" and not config.getoption("stores")) or None


def pytest_generate_tests(metafunc):
    if "backend" in metafunc.fixturenames:
        names = metafunc.config.getoption("stores").split() or ["disk", "file-uri"]
        metafunc.parametrize("backend", names, indirect=True, scope="session")


@pytest.fixture(scope="session")
def backend(request, tmp_path_factory):
    """Each server of --stores in turn. Without any, a folder and a file:// stand-in for a bucket."""
    folder = tmp_path_factory.mktemp(request.param)
    if request.param in ("disk", "file-uri"):
        yield SimpleNamespace(name=request.param, root=f"{'file://' * (request.param != 'disk')}{folder}")
        return
    from stores import Store, environment

    server = Store(request.param, folder)
    with pytest.MonkeyPatch.context() as patch:
        for name, value in environment(server.endpoint).items():
            patch.setenv(name, value) if value else patch.delenv(name, raising=False)
        server.start()
        yield server
        server.kill()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol():
    """What outlives a test is left out of later collections, which would each take a second."""
    gc.collect()
    gc.freeze()
    with collecting_rarely():
        return (yield)


@pytest.fixture
def place(backend):
    """A path in the store that no other test has."""
    return f"{backend.root}/{uuid.uuid4().hex[:8]}"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share trained fixtures stay on one worker. The rest go to whichever is free."""
    for item in items:
        is_shared = item.path.parent.name in ("pipeline", "scheduled", "kubeflow", "serving", "server")
        group = item.path.parent.name.replace("server", "serving") if is_shared else item.path.stem
        item.add_marker(pytest.mark.xdist_group(group))
        if item.get_closest_marker("tfx") and not has_tfx():
            item.add_marker(pytest.mark.skip(reason="It needs the extra [tfx]."))
        if item.path.stem in SLOW:
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def ingest(tmp_path):
    """Runs the real Beam job on a data frame."""
    from support import ingest_frame

    folders = (tmp_path / f"corpus-{number}" for number in range(100))
    return lambda frame, *overrides, **options: ingest_frame(frame, next(folders), *overrides, **options)


@pytest.fixture
def random_logs():
    """Irregular logs: users of all lengths, shared timestamps, and rewards of both signs."""
    random = np.random.default_rng(0)
    rows = 3000
    return pd.DataFrame(
        {
            "user_id": [f"u{int(number)}" for number in random.exponential(15, rows)],
            "item_id": [f"i{number}" for number in random.integers(40, size=rows)],
            "timestamp": 1_700_000_000 + 600 * random.integers(400, size=rows),
            "reward": random.choice([0, 0, 0, 1, 2.5, -1], rows),
            "tab": random.choice(["home", "search", ""], rows),
        }
    )
