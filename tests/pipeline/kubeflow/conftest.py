import pytest
from pipeline.kubeflow.forks import Forks
from support import TOPK


@pytest.fixture(scope="session")
def forks(tmp_path_factory):
    started = Forks(tmp_path_factory.mktemp("forks"))
    yield started
    started.close()


@pytest.fixture
def kubeflow(forks, tmp_path):
    """Runs `topk kubeflow` in the test's folder."""
    return lambda *arguments: forks.run([TOPK, "kubeflow", *arguments], tmp_path)
