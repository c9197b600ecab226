"""TFX's Trainer, and the function that it runs."""

from tfx import v1 as tfx
from tfx.types import BaseChannel

from ..models.training.cluster import Cluster
from ..models.training.workers import Workers
from ..steps.train import TrainingJob
from ..steps.training_process import train_on_cluster


def make_trainer(
    examples: BaseChannel, schema: BaseChannel, workdir: str, settings: str
) -> tfx.components.Trainer:
    return tfx.components.Trainer(
        examples=examples,
        schema=schema,
        run_fn=f"{__name__}.run_fn",
        train_args=tfx.proto.TrainArgs(splits=["train"]),
        # The Trainer insists on a split that has records, and `eval` may have none; run_fn finds it itself.
        eval_args=tfx.proto.EvalArgs(splits=["train"]),
        custom_config={"workdir": workdir, "settings": settings},
    )


def run_fn(fn_args: tfx.components.FnArgs) -> None:
    job = TrainingJob(
        corpus=fn_args.train_files[0].rpartition("/Split-")[0],
        model_folder=fn_args.serving_model_dir,
        run_folder=fn_args.model_run_dir,
        **fn_args.custom_config,
    )
    if Cluster.from_environment():
        train_on_cluster(job.model_dump_json())
    else:
        job.run(Workers())
