"""The one pipeline. Runners add only where its metadata lives.

Nothing here imports `tfx.v1`, which takes seconds more to load Google Cloud's clients.
"""

from collections.abc import Sequence

# Ours come first, as they say what to install if TFX is missing.
from ..components import Evaluator, Indexer, Pusher, Trainer, TrajectoryGen
from ..components.housekeeper import Housekeeper
from ..components.parameters import Path, path_text
from ..components.statistics import StatisticsGen
from ..steps.settings import Settings

# isort: split
from tfx import components
from tfx.orchestration.pipeline import Pipeline

PIPELINE_NAME = "topk"


def create_pipeline(
    logs: Path | Sequence[Path],
    settings: Settings,
    pipeline_root: Path,
    workdir: Path,
    **runner_options: object,
) -> Pipeline:
    """The pipeline that `topk run` runs, for any TFX runner.

    Args:
      logs: Files, folders or globs.
      settings: The run's settings.
      pipeline_root: Where the run's artifacts go.
      workdir: What one run leaves for the next, the pushed models among it.
      **runner_options: For TFX's Pipeline, such as `metadata_connection_config`.
    """
    ingest = TrajectoryGen(logs, settings, workdir)
    examples = ingest.outputs["examples"]
    statistics_gen = StatisticsGen(examples)
    statistics = statistics_gen.outputs["statistics"]
    schema_gen = components.SchemaGen(statistics, infer_feature_shape=False)
    validator = components.ExampleValidator(statistics, schema_gen.outputs["schema"])
    trainer = Trainer(examples, workdir=workdir, schema=schema_gen.outputs["schema"])
    trainer.add_upstream_node(validator)
    model_run = trainer.outputs["model_run"]
    indexer = Indexer(examples, trainer.outputs["model"], model_run)
    exports = indexer.outputs["exports"]
    evaluator = Evaluator(
        examples, exports, model_run, workdir=workdir, anomalies=validator.outputs["anomalies"]
    )
    pusher = Pusher(exports, workdir, evaluator.outputs["blessing"])
    housekeeper = Housekeeper(
        examples=examples,
        pushed_model=pusher.outputs["pushed_model"],
        workdir=path_text(workdir),
        keep_versions=settings.keep.versions,
    )
    steps = [ingest, statistics_gen, schema_gen, validator, trainer, indexer, evaluator, pusher, housekeeper]
    options = {
        "pipeline_name": PIPELINE_NAME,
        # TFX's cache keys on the paths of the logs, not on their contents, so it would miss new rows.
        "enable_cache": False,
    }
    return Pipeline(pipeline_root=path_text(pipeline_root), components=steps, **options | runner_options)
