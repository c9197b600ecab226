"""Gives TFX's local runner one component at a time, since it cannot say which one it is running."""

import copy
import time
from datetime import datetime, timezone

from tfx import v1 as tfx
from tfx.dsl.compiler import compiler, constants
from tfx.orchestration.portable import runtime_parameter_utils

from ..models.progress import report_step

STEPS = {
    "TrajectoryGen": "ingest",
    "StatisticsGen": "validate",
    "SchemaGen": "validate",
    "ExampleValidator": "validate",
    "Trainer": "train",
    "Indexer": "index",
    "Evaluator": "evaluate",
    "Pusher": "push",
}


def run_steps(pipeline: tfx.dsl.Pipeline) -> dict[str, float]:
    """Run the pipeline, and return the seconds that each step took."""
    compiled = compiler.Compiler().compile(pipeline)
    run_id = {constants.PIPELINE_RUN_ID_PARAMETER_NAME: datetime.now(timezone.utc).isoformat()}
    runtime_parameter_utils.substitute_runtime_parameter(compiled, run_id)
    seconds: dict[str, float] = {}
    for node in compiled.nodes:
        step, started = STEPS[node.pipeline_node.node_info.id], time.monotonic()
        report_step(step)
        alone = copy.deepcopy(compiled)
        del alone.nodes[:]
        alone.nodes.append(node)
        tfx.orchestration.LocalDagRunner().run_with_ir(alone)
        seconds[step] = round(seconds.get(step, 0) + time.monotonic() - started, 2)
    return seconds
