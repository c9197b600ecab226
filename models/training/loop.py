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

from ...common.errors import InputError, TrainingDivergedError
from ...common.progress import report_progress
from ...common.stored import Stored
from ..blocks import discard, is_finite
from ..checkpoint import Checkpoint, ModelCard
from ..data.batches import Batch, training_batches, validation_batches
from ..data.corpus import Corpus
from ..dual_head import DualHeadModel
from ..priors.counted import Priors
from ..settings import LossSettings, ModelSettings, TrainingSettings
from ..tracing import forgetting_custom_gradients, traced
from .averaging import Average
from .backup import Backup
from .held_out import HeldOutFit, Progress
from .learner import Learner
from .optimizer import Optimizer
from .policy_parts import Stage, published_tables, response_share
from .state import TrainingState, save_training_state
from .warm_start import warm_start
from .workers import Workers

STEPS_BETWEEN_SUMMARIES = 25

logger = logging.getLogger(__name__)


class Validator(Protocol):
    def judge(self) -> tuple[float, Progress]:
        """The model's score as it is now, and how that compares with the best so far."""


class TrainingLog(Stored):
    epochs: list[dict[str, float]]
    """Each epoch's mean metrics, and its `validation` score if there is one."""
    warm_up_epochs: int
    best_epoch: int
    """The one that is kept: the last that was no worse than the best."""
    improved_epoch: int = 0
    steps: int = 0
    warm_started_from: int | None = None


def new_model(corpus: Corpus, settings: ModelSettings, loss: LossSettings, seed: int) -> Checkpoint:
    if loss.behaviour == "logged" and not corpus.summary.splits["train"].with_propensity:
        raise InputError(
            "loss.behaviour is `logged`, but the logs have no propensities. Name their column with "
            "columns.propensity, or use --set loss.behaviour=learned."
        )
    if loss.correction == "none":
        # The cell alone predicts the next event better, and there is no response head to tune the mix.
        settings = settings.model_copy(update={"pooling": False})
    keras.utils.set_random_seed(seed)
    model = DualHeadModel(corpus.vocabulary, settings)
    # Steps of SGD would take epochs to learn what counting gives at once.
    log_counts = np.log(corpus.vocabulary.item_counts + 1.0)
    model.behaviour.set_biases(log_counts - log_counts.mean())
    card = ModelCard(model=settings, loss=loss, history=corpus.summary.history)
    return Checkpoint(card, corpus.vocabulary, model)


def warm_up_epochs(card: ModelCard, settings: TrainingSettings) -> int:
    """The uncorrected epochs that a corrected policy starts from: at most half of all.

    Importance weights leave few effective samples, and where tastes are faint a policy that starts from
    nothing never learns them. Popularity goes into the item biases meanwhile, so it needs those.
    """
    if card.loss.correction == "none" or not card.model.item_bias:
        return 0
    return min(settings.warm_up_epochs, settings.epochs // 2)


class Training:
    """Trains in place, and leaves the model at its best epoch; with no validator, at its last."""

    def __init__(
        self,
        checkpoint: Checkpoint,
        corpus: Corpus,
        settings: TrainingSettings,
        seed: int,
        start: TrainingState | None = None,
        workers: Workers | None = None,
        priors: Priors | None = None,
    ) -> None:
        self._workers, self._epochs, features = (
            workers or Workers(),
            settings.epochs,
            corpus.catalogue().features,
        )
        self._feature_names = features.names if features else []
        for table in published_tables(checkpoint).values():
            discard(table)
        card = checkpoint.card
        has_response = response_share(card, corpus.summary) > 0
        memory = start.take_memory(corpus.vocabulary) if start else None
        priors = priors or Priors.count(
            corpus, checkpoint.lookup, card.model.dimensions, has_response, memory
        )
        del memory
        checkpoint.lifetimes, self._memory, self._checkpoint = priors.lifetimes, priors.memory, checkpoint
        self._variances = priors.variances
        self.learner = Learner(
            checkpoint, corpus.summary, features, settings.weight_decay, seed, self._workers, priors
        )
        self._optimizer = Optimizer(self.learner.tables, self.learner.dense, settings, card.model.dimensions)
        self._batches, self._steps = training_batches(
            corpus,
            checkpoint.lookup,
            settings.batch_size,
            checkpoint.card.loss.return_knee,
            seed,
            (self._workers.index, self._workers.count),
        )
        warm_up, self._patience = warm_up_epochs(checkpoint.card, settings), settings.patience
        if self.learner.parts.knows_tastes:
            warm_up = 0
        is_update = corpus.summary.is_update
        if start:
            # It begins near its best, and has no slow first epochs to sit out.
            warm_up, self._patience = min(warm_up, 1), max(settings.patience // 2, 1)
            warm_start(start, checkpoint, self.learner, self._optimizer, self._feature_names, priors.unread)
        if is_update:
            # Each new row is met once, so there is nothing to overfit or to stop early.
            warm_up, self._epochs = 0, 1
        self._log = TrainingLog(epochs=[], best_epoch=0, warm_up_epochs=warm_up)
        self.held_out = None
        if has_response and corpus.summary.splits["eval"].rewarded and not is_update:
            batches = validation_batches(corpus, checkpoint.lookup, card.loss.return_knee)
            self.held_out = HeldOutFit(self.learner, batches, self._workers)
            if self.held_out.is_judge:
                # Its verdict is paired, and so is seldom wrong by chance.
                self._patience = max(self._patience - 1, 1)
        self._weights = [*self.learner.trained, self.learner.parts.tower.log_scales]
        self._average = Average(self._weights, settings.averaging)
        self._backup: Backup | None = None
        self._writer = tf.summary.create_noop_writer()

    @forgetting_custom_gradients()
    def run(
        self, validator: Validator | None, tensorboard: str | None = None, backups: str | None = None
    ) -> TrainingLog:
        """`backups` is a folder in which only this same training has been saved, if anything has."""
        if tensorboard and self._workers.is_chief:
            self._writer = tf.summary.create_file_writer(tensorboard)
        if backups:
            self._resume(backups, validator)
        log, train_step = self._log, self._train_step("warm_up")
        while len(log.epochs) < log.warm_up_epochs:
            self._run_epoch(train_step)
            self._average.add_epoch()
            self._save()

        train_step = self._train_step("training")
        while len(log.epochs) < min(
            self._epochs, max(log.improved_epoch, log.warm_up_epochs) + self._patience
        ):
            self._run_epoch(train_step)
            self._average.add_epoch(lambda: self._judge(validator))
            self._save()
        self._average.replace_weights()
        del self._average, self._backup  # Saving the model takes memory too.
        self.learner.parts.publish()
        if self._variances is not None:
            scale = float(self.learner.parts.sharpness) / self._checkpoint.card.model.temperature
            self._checkpoint.uncertainty = scale * np.sqrt(self._variances)
        self._writer.close()
        # The last step's update has met no loss.
        if not all(map(is_finite, self._weights)):
            raise _diverged("The weights are", log.best_epoch)
        return log

    def save_state(self, folder: str) -> None:
        """For a later warm start."""
        save_training_state(self.learner, self._optimizer, self._feature_names, self._memory, folder)

    def _train_step(self, stage: Stage) -> Callable[[Batch], dict[str, tf.Tensor]]:
        return traced(
            lambda batch: self.learner.train_step(batch, self._optimizer, stage),
            [self._batches.element_spec],
        )

    def _run_epoch(self, train_step: Callable[[Batch], dict[str, tf.Tensor]]) -> None:
        series, epoch = defaultdict(list), len(self._log.epochs) + 1
        done = self._log.steps - (epoch - 1) * self._steps
        for step, batch in enumerate(itertools.islice(self._batches, done, self._steps), done + 1):
            metrics = {name: value.numpy().item() for name, value in train_step(batch).items()}
            if not math.isfinite(metrics.pop("loss")):
                raise _diverged("The loss is", epoch)
            self._log.steps += 1
            if self.held_out and epoch > self._log.warm_up_epochs:
                self.held_out.tune(self._log.steps, self._steps)
            for name, value in metrics.items():
                series[name].append(value)
            if step % STEPS_BETWEEN_SUMMARIES == 0 or step == self._steps:
                self._summarise(
                    {name: float(np.mean(past[-STEPS_BETWEEN_SUMMARIES:])) for name, past in series.items()}
                )
                report_progress(f"epoch {epoch}", step / self._steps, step="train")
            if step < self._steps and self._backup and self._backup.is_due:
                self._save()
        self._log.epochs.append({name: float(np.mean(values)) for name, values in series.items()})

    def _judge(self, validator: Validator | None) -> bool:
        """Whether the weights are no worse than the best."""
        progress, log = "better", self._log
        if validator:
            log.epochs[-1]["validation"], progress = self._validate(validator)
            self._summarise({"validation": log.epochs[-1]["validation"]})
        progress = self._workers.from_chief(progress)
        if progress == "better":
            log.improved_epoch = len(log.epochs)
        if progress != "worse":
            log.best_epoch = len(log.epochs)
        return progress != "worse"

    def _validate(self, validator: Validator) -> tuple[float, Progress]:
        if validator is not self.held_out:
            self.learner.parts.publish()
        return validator.judge()

    def _summarise(self, metrics: dict[str, float]) -> None:
        with self._writer.as_default(self._log.steps):
            for name, value in metrics.items():
                tf.summary.scalar(name, value)

    def _save(self) -> None:
        if self._backup:
            self._backup.save(self._log.model_dump_json())

    def _resume(self, folder: str, validator: Validator | None) -> None:
        learner, optimizer = self.learner, self._optimizer.variables.values()
        variables = [*self._weights, learner.step, *self._average.variables, *optimizer]
        variables += self.held_out.variables if self.held_out else []
        self._backup = Backup(folder, variables, writes=self._workers.is_chief)
        position = self._backup.restore()
        if position is None:
            return
        self._log = TrainingLog.model_validate_json(position)
        logger.warning("The last run was cut off. Training goes on from step %d.", self._log.steps)
        for _ in self._log.epochs:
            iter(self._batches)  # Each pass shuffles anew, and the next must be the one it would have been.
        if validator and self._log.best_epoch:
            self._average.replace_weights()
            self._validate(validator)
            self._backup.restore()


def _diverged(subject: str, epoch: int) -> TrainingDivergedError:
    return TrainingDivergedError(
        f"{subject} not finite in epoch {epoch}, so nothing was pushed. Lower training.learning_rate and "
        "training.embedding_learning_rate, or loss.cap, or raise model.temperature."
    )
