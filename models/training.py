"""Fits a model to a corpus."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Protocol

import numpy as np
import tensorflow as tf
import tensorflow_recommenders as tfrs
import tf_keras as keras

from .checkpoint import Checkpoint, ModelCard
from .corpus import Corpus
from .dataset import Batch, encode, read_batches
from .embedding import Embedding
from .errors import InputError, TrainingDivergedError
from .policy import DualHeadModel
from .progress import report_progress
from .settings import LossSettings, ModelSettings, TrainingSettings
from .stored import Stored
from .tracing import traced, unconverted
from .warm_up import divide_out_popularity, warm_up_epochs

MIN_STEPS_AN_EPOCH = 100
MIN_BATCH_SIZE = 32
STEPS_BETWEEN_SUMMARIES = 25
# About one impression's squared gradient, so a rare item does not take a full step on its first showing.
INITIAL_ACCUMULATOR = 1.0


class Validator(Protocol):
    def judge(self) -> tuple[float, bool]:
        """The model's score as it is now, and whether that is the best so far."""


class TrainingLog(Stored):
    epochs: list[dict[str, float]]
    """Each epoch's mean metrics, and its `validation` score if there is one."""
    warm_up_epochs: int
    best_epoch: int


def new_model(corpus: Corpus, settings: ModelSettings, loss: LossSettings, seed: int) -> Checkpoint:
    if loss.behaviour == "logged" and not corpus.summary.splits["train"].with_propensity:
        raise InputError(
            "loss.behaviour is `logged`, but the logs have no propensities. Name their column with "
            "columns.propensity, or use --set loss.behaviour=learned."
        )
    keras.utils.set_random_seed(seed)
    model = DualHeadModel(corpus.vocabulary, settings, loss, seed)
    # Steps of SGD would take epochs to learn what counting gives at once.
    model.behaviour.start_from(corpus.vocabulary.item_counts + 1.0)
    card = ModelCard(model=settings, loss=loss, history=corpus.summary.history)
    return Checkpoint(card, corpus.vocabulary, model)


def train(
    checkpoint: Checkpoint,
    corpus: Corpus,
    settings: TrainingSettings,
    seed: int,
    validator: Validator | None,
    tensorboard_folder: str | None = None,
) -> TrainingLog:
    """Train in place, and leave the model at its best epoch; with no validator, at its last."""
    model = checkpoint.model
    # The penalty counts once an epoch, like a prior, so it matters less as the logs grow.
    model.decay_per_impression = settings.weight_decay / corpus.summary.splits["train"].impressions
    model.compile(optimizer=_optimizer(model, settings))
    batches, steps = _training_batches(checkpoint, corpus, settings, seed)
    writer = tf.summary.create_file_writer(tensorboard_folder) if tensorboard_folder else None

    def summarise(metrics: dict[str, float], step: int) -> None:
        if writer:
            with writer.as_default(step):
                for name, value in metrics.items():
                    tf.summary.scalar(name, value)

    def step_with(loss: LossSettings) -> Callable[[Batch], dict[str, tf.Tensor]]:
        model.loss_settings = loss
        return traced(model.train_step, [batches.element_spec])

    loss, warm_up = checkpoint.card.loss, warm_up_epochs(checkpoint, settings)
    log, best_weights = TrainingLog(epochs=[], best_epoch=0, warm_up_epochs=warm_up), None
    if warm_up or (loss.correction == "none" and checkpoint.card.model.item_bias):
        model.policy.start_from(corpus.vocabulary.item_counts + 1.0)
    if warm_up:
        train_step = step_with(loss.model_copy(update={"correction": "none", "kl": 0.0}))
        log.epochs += [
            _run_epoch(train_step, batches, epoch + 1, steps, summarise) for epoch in range(warm_up)
        ]
        divide_out_popularity(checkpoint)

    train_step = step_with(loss)
    for epoch in range(warm_up + 1, settings.epochs + 1):
        metrics = _run_epoch(train_step, batches, epoch, steps, summarise)
        is_best = True
        if validator:
            metrics["validation"], is_best = validator.judge()
            summarise({"validation": metrics["validation"]}, epoch * steps)
        log.epochs.append(metrics)
        if is_best:
            log.best_epoch, best_weights = epoch, model.get_weights()
        if epoch - log.best_epoch >= settings.patience:
            break
    model.set_weights(best_weights)
    if writer:
        writer.close()
    # The last step's update has met no loss.
    if not all(np.isfinite(weights).all() for weights in best_weights or []):
        raise _diverged("The weights are", log.best_epoch)
    return log


def _run_epoch(
    train_step: Callable[[Batch], dict[str, tf.Tensor]],
    batches: tf.data.Dataset,
    epoch: int,
    steps: int,
    summarise: Callable[[dict[str, float], int], None],
) -> dict[str, float]:
    series = defaultdict(list)
    for step, batch in enumerate(batches, 1):
        metrics = {name: float(value) for name, value in train_step(batch).items()}
        if not math.isfinite(metrics.pop("loss")):
            raise _diverged("The loss is", epoch)
        for name, value in metrics.items():
            series[name].append(value)
        if step % STEPS_BETWEEN_SUMMARIES == 0 or step == steps:
            recent = {name: float(np.mean(past[-STEPS_BETWEEN_SUMMARIES:])) for name, past in series.items()}
            summarise(recent, (epoch - 1) * steps + step)
            report_progress(f"epoch {epoch}", step / steps, step="train")
    return {name: float(np.mean(values)) for name, values in series.items()}


def _diverged(subject: str, epoch: int) -> TrainingDivergedError:
    return TrainingDivergedError(
        f"{subject} not finite in epoch {epoch}, so nothing was pushed. Lower training.learning_rate and "
        "training.embedding_learning_rate, or loss.cap, or raise model.temperature."
    )


def check_rewards(corpus: Corpus) -> None:
    splits = corpus.summary.splits
    if not any(split.rewarded for split in splits.values()):
        raise InputError("Every reward in the logs is zero. Name the right column with columns.reward.")
    if not splits["train"].rewarded:
        raise InputError("Every rewarded impression is held out. Add logs, or use --set split.holdout=0.")


def _training_batches(
    checkpoint: Checkpoint, corpus: Corpus, settings: TrainingSettings, seed: int
) -> tuple[tf.data.Dataset, int]:
    split, lookup = corpus.summary.splits["train"], checkpoint.lookup
    impressions = min(settings.batch_size, max(MIN_BATCH_SIZE, split.impressions // MIN_STEPS_AN_EPOCH))
    records = math.ceil(impressions * split.records / split.impressions)
    # Clicks and milliseconds of watch time then train alike.
    mean_return = split.absolute_return / split.rewarded or 1.0

    def prepare(batch: Batch) -> Batch:
        return encode(batch, lookup)._replace(returns=batch.returns / mean_return)

    batches = read_batches(corpus.files("train"), lookup.context_columns, records, shuffle_seed=seed)
    return batches.map(unconverted(prepare)).prefetch(2), math.ceil(split.records / records)


def _optimizer(model: DualHeadModel, settings: TrainingSettings) -> keras.optimizers.legacy.Optimizer:
    """Adagrad touches only the embedding rows in a batch, where Adam would rewrite every row."""
    tables = [layer.table for layer in model.submodules if isinstance(layer, Embedding)]
    return tfrs.experimental.optimizers.CompositeOptimizer(
        [
            (
                keras.optimizers.legacy.Adagrad(settings.embedding_learning_rate, INITIAL_ACCUMULATOR),
                lambda: tables,
            ),
            (keras.optimizers.legacy.Adam(settings.learning_rate), lambda: model.encoder.cell.weights),
        ]
    )
