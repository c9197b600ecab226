"""TFX's Trainer, and the function that it runs."""

from pydantic import BaseModel
from tfx import v1 as tfx
from tfx.types import BaseChannel

from ..evaluation.early_stopping import make_validator
from ..models.corpus import Corpus
from ..models.settings import LossSettings, ModelSettings, TrainingSettings
from ..models.training import new_model, train
from ..serving.settings import ServingSettings

TRAINING_LOG = "training.json"


class _Settings(BaseModel):
    seed: int
    model: ModelSettings
    loss: LossSettings
    training: TrainingSettings
    serving: ServingSettings


def make_trainer(examples: BaseChannel, schema: BaseChannel, settings: str) -> tfx.components.Trainer:
    return tfx.components.Trainer(
        examples=examples,
        schema=schema,
        run_fn=f"{__name__}.run_fn",
        train_args=tfx.proto.TrainArgs(splits=["train"]),
        # The Trainer insists on a split that has records, and `eval` may have none; run_fn finds it itself.
        eval_args=tfx.proto.EvalArgs(splits=["train"]),
        custom_config={"settings": settings},
    )


def run_fn(fn_args: tfx.components.FnArgs) -> None:
    settings = _Settings.model_validate_json(fn_args.custom_config["settings"])
    corpus = Corpus(fn_args.train_files[0].rpartition("/Split-")[0])
    checkpoint = new_model(corpus, settings.model, settings.loss, settings.seed)
    validator = make_validator(checkpoint, corpus, settings.serving)
    log = train(checkpoint, corpus, settings.training, settings.seed, validator, fn_args.model_run_dir)
    checkpoint.save(fn_args.serving_model_dir)
    log.write(f"{fn_args.model_run_dir}/{TRAINING_LOG}")
