"""Gives TFX's local runner one component at a time, since it cannot say which one it is running."""

import copy
import time

from tfx.dsl.compiler import compiler, constants
from tfx.orchestration.local.local_dag_runner import LocalDagRunner
from tfx.orchestration.pipeline import Pipeline
from tfx.orchestration.portable import runtime_parameter_utils

from ...common.memory import release_memory
from ...common.progress import report_step
from ...common.storage import confirm_locks

STEPS = {
    "TrajectoryGen": "ingest",
    "StatisticsGen": "validate",
    "SchemaGen": "validate",
    "ExampleValidator": "validate",
    "Trainer": "train",
    "Indexer": "index",
    "Evaluator": "evaluate",
    "Pusher": "push",
    "Housekeeper": "push",
}
LIGHT_STEPS = ("validate", "push")


def run_steps(pipeline: Pipeline, run_id: str, seconds: dict[str, float]) -> None:
    """Run the pipeline. Each step enters `seconds` as it starts, and adds its time as it ends."""
    compiled = compiler.Compiler().compile(pipeline)
    runtime_parameter_utils.substitute_runtime_parameter(
        compiled, {constants.PIPELINE_RUN_ID_PARAMETER_NAME: run_id}
    )
    for node in compiled.nodes:
        step, started = STEPS[node.pipeline_node.node_info.id], time.monotonic()
        seconds.setdefault(step, 0.0)
        report_step(step)
        confirm_locks()
        alone = copy.deepcopy(compiled)
        del alone.nodes[:]
        alone.nodes.append(node)
        try:
            LocalDagRunner().run_with_ir(alone)
            if step not in LIGHT_STEPS:
                release_memory()
        finally:
            seconds[step] = round(seconds[step] + time.monotonic() - started, 2)
