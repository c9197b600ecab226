"""A TFX pipeline of your own, with our components and one of yours.

python own_pipeline.py LOGS FOLDER [key=value ...]
"""

import json
import sys

from tfx import v1 as tfx
from tfx.dsl.component.experimental.annotations import InputArtifact, OutputArtifact, Parameter
from tfx.types.standard_artifacts import ModelBlessing, ModelEvaluation

import topk_reinforce as topk
from topk_reinforce.components import Evaluator, Indexer, Pusher, Trainer, TrajectoryGen


@tfx.dsl.components.component
def CoverageGate(
    evaluation: InputArtifact[ModelEvaluation],
    min_coverage: Parameter[float],
    blessing: OutputArtifact[ModelBlessing],
) -> None:
    """Your rule on top of ours: the slates must range over enough of the catalogue."""
    with tfx.dsl.io.fileio.open(f"{evaluation.uri}/verdict.json") as file:
        verdict = json.load(file)
    passed = verdict["blessed"] and verdict["evaluation"]["ranking"]["coverage"] >= min_coverage
    blessing.set_int_custom_property("blessed", int(passed))


def build(logs: str, folder: str, settings: topk.Settings) -> tfx.dsl.Pipeline:
    workdir = f"{folder}/work"
    trajectories = TrajectoryGen(logs, settings, workdir=workdir)
    examples = trajectories.outputs["examples"]
    trainer = Trainer(examples, workdir=workdir)
    indexer = Indexer(examples, trainer.outputs["model"], trainer.outputs["model_run"])
    exports = indexer.outputs["exports"]
    evaluator = Evaluator(examples, exports, trainer.outputs["model_run"], workdir=workdir)
    gate = CoverageGate(evaluation=evaluator.outputs["evaluation"], min_coverage=0.05)
    pusher = Pusher(exports, workdir, model_blessing=gate.outputs["blessing"])
    return tfx.dsl.Pipeline(
        pipeline_name="mine",
        pipeline_root=f"{folder}/artifacts",
        components=[trajectories, trainer, indexer, evaluator, gate, pusher],
        metadata_connection_config=tfx.orchestration.metadata.sqlite_metadata_connection_config(
            f"{folder}/metadata.sqlite"
        ),
    )


if __name__ == "__main__":
    logs, folder, *overrides = sys.argv[1:]
    tfx.orchestration.LocalDagRunner().run(build(logs, folder, topk.load_settings(overrides=overrides)))
