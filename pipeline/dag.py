"""The one pipeline. Runners add only where its metadata lives and how Beam runs."""

import json
from collections.abc import Sequence

from tfx import v1 as tfx

from ..components.evaluator import Evaluator
from ..components.indexer import Indexer
from ..components.pusher import make_pusher
from ..components.statistics import make_statistics_gen
from ..components.trainer import make_trainer
from ..components.trajectory_gen import TrajectoryGen
from .settings import Settings

PIPELINE_NAME = "topk"


def create_pipeline(
    logs: Sequence[str], settings: Settings, pipeline_root: str, serving_folder: str, **runner_options: object
) -> tfx.dsl.Pipeline:
    """`runner_options` go to TFX's Pipeline."""
    settings_json = settings.model_dump_json()
    ingest = TrajectoryGen(logs=json.dumps(list(logs)), settings=settings_json)
    examples = ingest.outputs["examples"]
    statistics_gen = make_statistics_gen(examples)
    statistics = statistics_gen.outputs["statistics"]
    schema_gen = tfx.components.SchemaGen(statistics, infer_feature_shape=False)
    validator = tfx.components.ExampleValidator(statistics, schema_gen.outputs["schema"])
    trainer = make_trainer(examples, schema_gen.outputs["schema"], settings_json)
    trainer.add_upstream_node(validator)
    indexer = Indexer(examples=examples, model=trainer.outputs["model"], settings=settings_json)
    evaluator = Evaluator(
        examples=examples,
        anomalies=validator.outputs["anomalies"],
        model_run=trainer.outputs["model_run"],
        model=indexer.outputs["exports"],
        serving_folder=serving_folder,
        settings=settings_json,
    )
    pusher = make_pusher(indexer.outputs["exports"], evaluator.outputs["blessing"], serving_folder)
    components = [ingest, statistics_gen, schema_gen, validator, trainer, indexer, evaluator, pusher]
    # TFX's cache keys on the paths of the logs, not on their contents, so it would miss new rows.
    return tfx.dsl.Pipeline(
        PIPELINE_NAME, pipeline_root, components=components, enable_cache=False, **runner_options
    )
