import pytest
from support import topk


@pytest.fixture
def kubeflow(tmp_path):
    """Runs `topk kubeflow` in the test's folder."""
    return lambda *arguments: topk("kubeflow", *arguments, cwd=tmp_path)
