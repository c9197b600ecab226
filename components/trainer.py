"""TFX's Trainer, and the function that it runs."""

from tfx import components
from tfx.components.trainer.fn_args_utils import FnArgs
from tfx.proto import trainer_pb2
from tfx.types import BaseChannel

from ..common import storage
from ..models.training.cluster import Cluster
from ..models.training.workers import Workers
from ..steps.provenance import Provenance
from ..steps.settings import StepSettings
from ..steps.train import Origin, TrainingJob
from ..steps.training_process import train_on_cluster
from ..steps.workdir import Workdir
from .parameters import Path, open_examples, path_text, settings_text


class Trainer(components.Trainer):
    """Fits the dual-head model. Its outputs are `model` and `model_run`.

    Args:
      examples: From a TrajectoryGen.
      settings: In place of the TrajectoryGen's.
      workdir: The TrajectoryGen's. With one, training starts from the model in service, and survives a crash.
      schema: Only recorded, for lineage.
    """

    def __init__(
        self,
        examples: BaseChannel,
        settings: StepSettings | None = None,
        workdir: Path | None = None,
        schema: BaseChannel | None = None,
    ) -> None:
        super().__init__(
            examples=examples,
            schema=schema,
            run_fn=f"{__name__}.run_fn",
            train_args=trainer_pb2.TrainArgs(splits=["train"]),
            # TFX insists on a split that has records, and `eval` may have none; run_fn finds it itself.
            eval_args=trainer_pb2.EvalArgs(splits=["train"]),
            custom_config={"workdir": path_text(workdir), "settings": settings_text(settings)},
        )


def run_fn(fn_args: FnArgs) -> None:
    config = fn_args.custom_config
    corpus, settings = open_examples(fn_args.train_files[0].rpartition("/Split-")[0], config["settings"])
    job = TrainingJob(
        corpus=corpus.folder,
        settings=settings,
        model_folder=fn_args.serving_model_dir,
        run_folder=fn_args.model_run_dir,
    )
    if config["workdir"]:
        workdir, version = Workdir(config["workdir"]), Provenance.of(corpus).predecessor
        job.backups = workdir.training
        job.origin = Origin.of(workdir, version)
        if (
            Cluster.from_environment()
            and storage.is_remote(workdir.folder)
            and not storage.is_remote(job.corpus)
        ):
            job.corpus = f"{workdir.scratch}/training"  # The other workers cannot see this disk.
            storage.remove(job.corpus)
            storage.copy_folder(corpus.folder, job.corpus)
    if Cluster.from_environment():
        train_on_cluster(job.model_dump_json())
    else:
        job.run(Workers())
