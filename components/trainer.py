"""TFX's Trainer, and the function that it runs."""

from tfx import components
from tfx.components.trainer.fn_args_utils import FnArgs
from tfx.proto import trainer_pb2
from tfx.types import BaseChannel

from ..steps.settings import Settings
from ..steps.train import train_model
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
        settings: Settings | None = None,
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
    workdir = Workdir(config["workdir"]) if config["workdir"] else None
    train_model(corpus, settings, fn_args.serving_model_dir, fn_args.model_run_dir, workdir)
