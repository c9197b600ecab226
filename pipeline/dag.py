"""The one pipeline. Runners add only where its metadata lives."""

import json
from collections.abc import Sequence

from tfx import v1 as tfx

from ..components.evaluator import Evaluator
from ..components.housekeeper import Housekeeper
from ..components.indexer import Indexer
from ..components.pusher import make_pusher
from ..components.statistics import make_statistics_gen
from ..components.trainer import make_trainer
from ..components.trajectory_gen import TrajectoryGen
from ..ingest.settings import BeamSettings
from ..steps.workdir import Workdir
from .settings import Settings

PIPELINE_NAME = "topk"


def create_pipeline(
    logs: Sequence[str], settings: Settings, pipeline_root: str, workdir: str, **runner_options: object
) -> tfx.dsl.Pipeline:
    """`workdir` holds what one run leaves for the next. `runner_options` go to TFX's Pipeline."""
    settings_json, serving_folder = settings.for_steps(), Workdir(workdir).releases.folder
    ingest = TrajectoryGen(logs=json.dumps(list(logs)), workdir=workdir, settings=settings_json)
    examples = ingest.outputs["examples"]
    statistics_gen = make_statistics_gen(examples)
    if settings.beam.uses_dask:
        # TFDV needs side inputs and combiners that Beam's Dask runner lacks.
        statistics_gen.with_beam_pipeline_args(BeamSettings().with_runner)
    statistics = statistics_gen.outputs["statistics"]
    schema_gen = tfx.components.SchemaGen(statistics, infer_feature_shape=False)
    validator = tfx.components.ExampleValidator(statistics, schema_gen.outputs["schema"])
    trainer = make_trainer(examples, schema_gen.outputs["schema"], workdir, settings_json)
    trainer.add_upstream_node(validator)
    indexer = Indexer(
        examples=examples,
        model=trainer.outputs["model"],
        model_run=trainer.outputs["model_run"],
        settings=settings_json,
    )
    evaluator = Evaluator(
        examples=examples,
        anomalies=validator.outputs["anomalies"],
        model_run=trainer.outputs["model_run"],
        model=indexer.outputs["exports"],
        serving_folder=serving_folder,
        settings=settings_json,
    )
    pusher = make_pusher(indexer.outputs["exports"], evaluator.outputs["blessing"], serving_folder)
    housekeeper = Housekeeper(
        examples=examples,
        pushed_model=pusher.outputs["pushed_model"],
        workdir=workdir,
        settings=settings_json,
    )
    steps = [ingest, statistics_gen, schema_gen, validator, trainer, indexer, evaluator, pusher, housekeeper]
    # TFX's cache keys on the paths of the logs, not on their contents, so it would miss new rows.
    return tfx.dsl.Pipeline(
        PIPELINE_NAME,
        pipeline_root,
        components=steps,
        enable_cache=False,
        beam_pipeline_args=settings.beam.with_runner,
        **runner_options,
    )
