import pytest

from topk_reinforce.common import storage
from topk_reinforce.common.errors import BusyError
from topk_reinforce.pipeline import Settings
from topk_reinforce.pipeline.kubeflow.invocation import Invocation, Slot
from topk_reinforce.pipeline.kubeflow.job import Job
from topk_reinforce.pipeline.kubeflow.turn import taking_turn
from topk_reinforce.steps.workdir import Workdir


def step(place, output, carried=None, fails=False):
    inputs = {"examples": Slot("", "", "", carried)} if carried else {}
    outputs = {"made": Slot("", f"{place}/root/{output}", "", {})}
    invocation = Invocation(
        "Step", Job([], Settings(), f"{place}/root", f"{place}/work"), inputs, outputs, None
    )
    with taking_turn(invocation, is_last=False) as properties:
        storage.write_bytes(f"{place}/root/{output}/file", b"")
        if fails:
            raise KeyError
    return properties


def test_a_failed_step_can_be_retried_until_a_later_run_starts_and_clears_its_artifacts(place):
    carried = step(place, "first/ingest")
    with pytest.raises(BusyError, match="Another run"), Workdir.open(f"{place}/work").locked():
        pass
    for _ in range(2):
        with pytest.raises(KeyError):
            step(place, "first/train", carried, fails=True)
    with pytest.raises(KeyError):
        step(place, "second/ingest", fails=True)
    assert list(storage.walk(f"{place}/root")) == ["second/ingest/file"]
    with pytest.raises(BusyError, match="A later run has taken over"):
        step(place, "first/train", carried)
