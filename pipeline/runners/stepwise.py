"""Gives TFX's local runner one component at a time, since it cannot say which one it is running."""

import copy
import os

from tfx.dsl.compiler import compiler, constants
from tfx.orchestration.local.local_dag_runner import LocalDagRunner
from tfx.orchestration.metadata import Metadata, sqlite_metadata_connection_config
from tfx.orchestration.portable import runtime_parameter_utils

from ...common import storage
from ...components.parameters import RUN
from ...models.data.corpus import Corpus
from ...steps.driver import Outputs, step
from ...steps.settings import Settings
from ..dag import create_pipeline
from ..workdir.staged_run import StagedRun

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


def run_with_tfx(
    logs: list[str], settings: Settings, workdir: str, staged: StagedRun, seconds: dict[str, float]
) -> Outputs:
    open(staged.metadata, "ab", opener=storage.private_opener).close()  # SQLite keeps its mode.
    connection, name = sqlite_metadata_connection_config(staged.metadata), os.path.basename(staged.folder)
    pipeline = create_pipeline(logs, settings, staged.root, workdir, metadata_connection_config=connection)
    compiled = compiler.Compiler().compile(pipeline)
    runtime_parameter_utils.substitute_runtime_parameter(
        compiled, {constants.PIPELINE_RUN_ID_PARAMETER_NAME: name}
    )
    for node in compiled.nodes:
        alone = copy.deepcopy(compiled)
        del alone.nodes[:]
        alone.nodes.append(node)
        with step(STEPS[node.pipeline_node.node_info.id], seconds):
            LocalDagRunner().run_with_ir(alone)

    with Metadata(connection) as metadata:
        run = metadata.store.get_context_by_type_and_name("pipeline_run", name)
        made = {artifact.type: artifact for artifact in metadata.store.get_artifacts_by_context(run.id)}
    examples, push = made["Examples"], made["PushedModel"].custom_properties
    return Outputs(
        examples.custom_properties[RUN].string_value,
        Corpus(examples.uri),
        made["ModelRun"].uri,
        made["ModelEvaluation"].uri,
        int(push["pushed_version"].string_value) if push["pushed"].int_value else None,
    )
