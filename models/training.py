"""Fits a model to a corpus."""

import itertools
import logging
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Protocol

import numpy as np
import tensorflow as tf
import tf_keras as keras

from .checkpoint import Checkpoint, ModelCard
from .corpus import Corpus
from .dataset import Batch, training_batches
from .errors import InputError, TrainingDivergedError
from .optimizer import Optimizer
from .policy import DualHeadModel
from .progress import report_progress
from .resume import Savepoint
from .settings import LossSettings, ModelSettings, TrainingSettings
from .stored import Stored
from .tracing import traced
from .warm_start import WarmStart
from .warm_up import divide_out_popularity, warm_up_epochs
from .workers import Workers

STEPS_BETWEEN_SUMMARIES = 25

logger = logging.getLogger(__name__)


class Validator(Protocol):
    def judge(self) -> tuple[float, bool]:
        """The model's score as it is now, and whether that is the best so far."""


class TrainingLog(Stored):
    epochs: list[dict[str, float]]
    """Each epoch's mean metrics, and its `validation` score if there is one."""
    warm_up_epochs: int
    best_epoch: int
    steps: int = 0
    warm_started_from: int | None = None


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


class Training:
    """Trains in place, and leaves the model at its best epoch; with no validator, at its last."""

    def __init__(
        self,
        checkpoint: Checkpoint,
        corpus: Corpus,
        settings: TrainingSettings,
        seed: int,
        start: WarmStart | None = None,
        workers: Workers | None = None,
    ) -> None:
        model, loss = checkpoint.model, checkpoint.card.loss
        self._checkpoint, self._workers, self._epochs = checkpoint, workers or Workers(), settings.epochs
        # The penalty counts once an epoch, like a prior, so it matters less as the logs grow.
        model.decay_per_impression = settings.weight_decay / corpus.summary.splits["train"].impressions
        model.workers = self._workers
        self.optimizer = Optimizer(model, settings)
        self._batches, self._steps = training_batches(
            corpus,
            checkpoint.lookup,
            settings.batch_size,
            loss.return_knee,
            seed,
            (self._workers.index, self._workers.count),
        )
        warm_up, self._patience = warm_up_epochs(checkpoint, settings), settings.patience
        follows_popularity = bool(warm_up) or (loss.correction == "none" and checkpoint.card.model.item_bias)
        if start:
            # It begins near its best, and has no slow first epochs to sit out.
            warm_up, self._patience = min(warm_up, 1), max(settings.patience // 2, 1)
            start.apply(checkpoint, self.optimizer, follows_popularity)
        elif follows_popularity:
            model.policy.start_from(corpus.vocabulary.item_counts + 1.0)
        self._log = TrainingLog(epochs=[], best_epoch=0, warm_up_epochs=warm_up)
        self._best = [tf.Variable(weight) for weight in model.weights]
        self._savepoint: Savepoint | None = None
        self._writer = tf.summary.create_noop_writer()

    def run(
        self, validator: Validator | None, tensorboard: str | None = None, savepoints: str | None = None
    ) -> TrainingLog:
        """`savepoints` is a folder in which only this same training has been saved, if anything has."""
        model, loss = self._checkpoint.model, self._checkpoint.card.loss
        if tensorboard and self._workers.is_chief:
            self._writer = tf.summary.create_file_writer(tensorboard)
        if savepoints:
            self._resume(savepoints, validator)
        log, train_step = (
            self._log,
            self._step_with(loss.model_copy(update={"correction": "none", "kl": 0.0})),
        )
        while len(log.epochs) < log.warm_up_epochs:
            log.epochs.append(self._run_epoch(train_step))
            if len(log.epochs) == log.warm_up_epochs:
                divide_out_popularity(self._checkpoint)
            self._save()

        train_step = self._step_with(loss)
        while len(log.epochs) < min(self._epochs, max(log.best_epoch, log.warm_up_epochs) + self._patience):
            log.epochs.append(self._run_epoch(train_step))
            if self._is_best(validator):
                log.best_epoch = len(log.epochs)
                _assign(self._best, model.weights)
            self._save()
        _assign(model.weights, self._best)
        self._writer.close()
        # The last step's update has met no loss.
        if not all(np.isfinite(weight).all() for weight in self._best):
            raise _diverged("The weights are", log.best_epoch)
        return log

    def _step_with(self, loss: LossSettings) -> Callable[[Batch], dict[str, tf.Tensor]]:
        self._checkpoint.model.loss_settings = loss
        return traced(self._checkpoint.model.train_step, [self._batches.element_spec])

    def _run_epoch(self, train_step: Callable[[Batch], dict[str, tf.Tensor]]) -> dict[str, float]:
        series, epoch = defaultdict(list), len(self._log.epochs) + 1
        done = self._log.steps - (epoch - 1) * self._steps
        for step, batch in enumerate(itertools.islice(self._batches, done, self._steps), done + 1):
            metrics = {name: float(value) for name, value in train_step(batch).items()}
            if not math.isfinite(metrics.pop("loss")):
                raise _diverged("The loss is", epoch)
            self._log.steps += 1
            for name, value in metrics.items():
                series[name].append(value)
            if step % STEPS_BETWEEN_SUMMARIES == 0 or step == self._steps:
                self._summarise(
                    {name: float(np.mean(past[-STEPS_BETWEEN_SUMMARIES:])) for name, past in series.items()}
                )
                report_progress(f"epoch {epoch}", step / self._steps, step="train")
            if step < self._steps and self._savepoint and self._savepoint.is_due:
                self._save()
        return {name: float(np.mean(values)) for name, values in series.items()}

    def _is_best(self, validator: Validator | None) -> bool:
        is_best = True
        if validator:
            self._log.epochs[-1]["validation"], is_best = validator.judge()
            self._summarise({"validation": self._log.epochs[-1]["validation"]})
        return self._workers.from_chief(str(is_best)) == "True"

    def _summarise(self, metrics: dict[str, float]) -> None:
        with self._writer.as_default(self._log.steps):
            for name, value in metrics.items():
                tf.summary.scalar(name, value)

    def _save(self) -> None:
        if self._savepoint:
            self._savepoint.save(self._log.model_dump_json())

    def _resume(self, folder: str, validator: Validator | None) -> None:
        model = self._checkpoint.model
        variables = [*model.weights, *self._best, *self.optimizer.variables.values()]
        self._savepoint = Savepoint(folder, variables, writes=self._workers.is_chief)
        position = self._savepoint.restore()
        if position is None:
            return
        self._log = TrainingLog.model_validate_json(position)
        logger.warning("The last run was cut off. Training goes on from step %d.", self._log.steps)
        for _ in self._log.epochs:
            iter(self._batches)  # Each pass shuffles anew, and the next must be the one it would have been.
        if validator and self._log.best_epoch:
            current = model.get_weights()
            _assign(model.weights, self._best)
            validator.judge()
            model.set_weights(current)


def _assign(targets: list[tf.Variable], sources: list[tf.Variable]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.assign(source)


def _diverged(subject: str, epoch: int) -> TrainingDivergedError:
    return TrainingDivergedError(
        f"{subject} not finite in epoch {epoch}, so nothing was pushed. Lower training.learning_rate and "
        "training.embedding_learning_rate, or loss.cap, or raise model.temperature."
    )
