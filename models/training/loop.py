"""Fits a model to a corpus."""

import itertools
import logging
import math
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
import tensorflow as tf
import tf_keras as keras
from pydantic import Field

from ...common.errors import InputError, TrainingDivergedError
from ...common.progress import report_progress
from ...common.stored import Stored
from ..blocks import discard, is_finite
from ..checkpoint import Checkpoint, ModelCard
from ..data.batches import MAX_VALIDATION_IMPRESSIONS, Batch, encoded_batches, training_batches
from ..data.corpus import Corpus
from ..data.vocabulary import rows_in
from ..dual_head import DualHeadModel
from ..layers.followers import evidence
from ..priors import click_model, relevance
from ..priors.counted import Priors
from ..priors.neighbours import renumbered
from ..settings import LossSettings, ModelSettings, TrainingSettings
from ..tracing import forgetting_custom_gradients, traced
from .averaging import Average
from .backup import Backup
from .calibration import fit_policy_to_critic, ignoring_effects
from .held_out import HeldOutFit, Progress
from .learner import Learner
from .optimizer import Optimizer
from .policy import published_tables
from .selection import FeatureSelection, keep_selection
from .state import TrainingState, save_training_state
from .warm_start import warm_start
from .workers import Workers

STEPS_BETWEEN_SUMMARIES = 25
# Beside the counted windows, the cell starts as a small part of the state.
FIRST_CELL_GAIN = 0.3
LEAST_BONUS = 0.1

logger = logging.getLogger(__name__)


class Validator(Protocol):
    def judge(self) -> tuple[float, Progress]:
        """The model's score as it is now, and how that compares with the best so far."""


class TrainingLog(Stored):
    epochs: list[dict[str, float]]
    """Each epoch's mean metrics, and its `validation` score if there is one."""
    best_epoch: int
    """The one that is kept: the last that was no worse than the best."""
    improved_epoch: int = 0
    steps: int = 0
    warm_started_from: int | None = None
    unused_columns: list[str] = Field(default_factory=list)
    """The contexts and attributes of which the logs show no effect."""


def new_model(corpus: Corpus, settings: ModelSettings, loss: LossSettings, seed: int) -> Checkpoint:
    if loss.behaviour == "logged" and not corpus.summary.splits["train"].with_propensity:
        raise InputError(
            "loss.behaviour is `logged`, but the logs have no propensities. Name their column with "
            "columns.propensity, or use --set loss.behaviour=learned."
        )
    if loss.correction == "auto":
        # Logs of clicks alone have no old policy to correct for.
        loss = loss.model_copy(update={"correction": "none" if corpus.summary.is_clicks_alone else "top_k"})
    keras.utils.set_random_seed(seed)
    model = DualHeadModel(corpus.vocabulary, settings)
    # Steps of SGD would take epochs to learn what counting gives at once.
    log_counts = np.log(corpus.vocabulary.item_counts + 1.0)
    model.behaviour.set_biases(log_counts - log_counts.mean())
    card = ModelCard(model=settings, loss=loss, history=corpus.summary.history)
    card.skips_below = card.return_scale(corpus.summary).skips.below
    return Checkpoint(card, corpus.vocabulary, model)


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
        self._workers, self._epochs, self._patience = workers or Workers(), settings.epochs, settings.patience
        features, card, lookup = corpus.catalogue().features, checkpoint.card, checkpoint.lookup
        self._checkpoint, self._feature_names = checkpoint, features.names if features else []
        for table in published_tables(checkpoint).values():
            discard(table)
        priors = priors or Priors.count(corpus, checkpoint, start.take_memory(checkpoint) if start else None)
        self._memory, self._variances = priors.memory, priors.variances
        _start_from(priors, checkpoint, corpus)
        self.learner = Learner(
            checkpoint, corpus.summary, priors, features, settings.weight_decay, seed, self._workers
        )
        self._optimizer = Optimizer(self.learner.tables, self.learner.dense, settings, card.model.dimensions)
        scale, share = card.return_scale(corpus.summary), (self._workers.index, self._workers.count)
        self._batches, self._steps = training_batches(corpus, lookup, settings.batch_size, scale, seed, share)
        self._sample = lambda split: encoded_batches(corpus, split, lookup, scale, MAX_VALIDATION_IMPRESSIONS)
        if start:
            # It begins near its best, and has no slow first epochs to sit out.
            self._patience = max(settings.patience // 2, 1)
            warm_start(start, checkpoint, self.learner, self._optimizer, self._feature_names, priors.unread)
        self._selection, self.held_out = None, None
        if start and corpus.summary.is_update:
            keep_selection(self.learner, checkpoint, start)
        elif corpus.vocabulary.contexts or corpus.vocabulary.attributes:
            sample = encoded_batches(corpus, "train", lookup, scale, relevance.MAX_IMPRESSIONS, 1 << 14)
            vectors = priors.critic.vectors if priors.critic else None
            self._selection = FeatureSelection(self.learner, checkpoint, sample, vectors)
        self._earlier_leaders = start.weights.get("earlier_leaders", 0.0) if start else 0.0
        if corpus.summary.is_update:
            # Each new row is met once, so there is nothing to overfit or to stop early.
            self._epochs = 1
            if start:
                _keep_what_needs_whole_logs(start, checkpoint)
        elif priors.critic and corpus.summary.splits["eval"].rewarded:
            # Its verdict is paired, and so is seldom wrong by chance.
            self.held_out = HeldOutFit(self.learner, list(self._sample("eval")))
            self._patience = max(self._patience - 1, 1)
        self._log = TrainingLog(epochs=[], best_epoch=0)
        self._average = Average(self.learner.trained, settings.averaging)
        self._backup: Backup | None = None
        self._writer = tf.summary.create_noop_writer()

    @forgetting_custom_gradients()
    def run(
        self, validator: Validator | None, tensorboard: str | None = None, backups: str | None = None
    ) -> TrainingLog:
        """`backups` is a folder in which only this same training has been saved, if anything has."""
        if tensorboard and self._workers.is_chief:
            self._writer = tf.summary.create_file_writer(tensorboard)
        learner, model = self.learner, self._checkpoint.model
        self._fit_policy()
        if backups:
            self._resume(backups, validator)
        log = self._log
        train_step = traced(
            lambda batch: learner.train_step(batch, self._optimizer), [self._batches.element_spec]
        )
        while len(log.epochs) < min(self._epochs, log.improved_epoch + self._patience):
            self._run_epoch(train_step)
            self._fit_policy()
            self._average.add_epoch(lambda: self._judge(validator))
            self._save()
        self._average.replace_weights()
        del self._average, self._backup  # Saving the model takes memory too.
        self._writer.close()
        # The last step's update has met no loss.
        if not all(map(is_finite, learner.trained)):
            raise _diverged("The weights are", log.best_epoch)
        if validator and len(self._checkpoint.followers.leaders):
            if self.held_out:
                self._lower_followers(self.held_out)
            self._raise_followers(validator)
        else:
            model.earlier_leaders.assign(self._earlier_leaders)
        if self._selection:
            self._selection.finish()
            log.unused_columns = self._selection.unused
        self._fit_policy()
        if self._checkpoint.card.model.pooling:
            model.ignoring.effects.assign(ignoring_effects(learner, self._sample("train")))
        learner.policy.publish()
        if self._variances is not None:
            self._checkpoint.uncertainty = float(model.policy.scale) * np.sqrt(self._variances)
        return log

    def save_state(self, folder: str) -> None:
        """For a later warm start."""
        save_training_state(self.learner, self._optimizer, self._feature_names, self._memory, folder)

    def _lower_followers(self, held_out: HeldOutFit) -> None:
        """In dense logs, pairs that only share an audience pass for sequels. Held-out users can tell."""
        slopes = self._checkpoint.model.follower_slopes
        best, kept = -np.inf, slopes.numpy()
        for _ in range(4):
            if (score := held_out.judge()[0]) <= best:
                break
            best, kept = score, slopes.numpy()
            slopes.assign(kept / 2)
        slopes.assign(kept)

    def _raise_followers(self, validator: Validator) -> None:
        """The vectors have learned the training users' own pairs by heart, so those users understate them."""
        model = self._checkpoint.model
        for weight, factor, step in ((model.follower_slopes, 1.4, 0.0), (model.earlier_leaders, 1.0, 0.15)):
            for _ in range(3):
                kept = weight.numpy()
                weight.assign(factor * kept + step)
                if self._validate(validator)[1] != "better":
                    weight.assign(kept)
                    break

    @cached_property
    def _first_batch(self) -> Batch:
        return next(self._sample("train"))

    def _fit_policy(self) -> None:
        if self.learner.policy.critic:
            fit_policy_to_critic(self.learner, self._first_batch)

    def _run_epoch(self, train_step: Callable[[Batch], dict[str, tf.Tensor]]) -> None:
        series, epoch = defaultdict(list), len(self._log.epochs) + 1
        done = self._log.steps - (epoch - 1) * self._steps
        for step, batch in enumerate(itertools.islice(self._batches, done, self._steps), done + 1):
            metrics = {name: value.numpy().item() for name, value in train_step(batch).items()}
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
            self.learner.policy.publish()
        return validator.judge()

    def _summarise(self, metrics: dict[str, float]) -> None:
        with self._writer.as_default(self._log.steps):
            for name, value in metrics.items():
                tf.summary.scalar(name, value)

    def _save(self) -> None:
        if self._backup:
            self._backup.save(self._log.model_dump_json())

    def _resume(self, folder: str, validator: Validator | None) -> None:
        learner, critic, optimizer = (
            self.learner,
            self.learner.policy.critic,
            self._optimizer.variables.values(),
        )
        variables = [*learner.trained, learner.step]
        variables += [learner.network.policy.sharpness, *([critic.odds_mix] if critic else [])]
        variables += [*self._average.variables, *optimizer]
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
            self._fit_policy()
            self._validate(validator)
            self._backup.restore()


def _start_from(priors: Priors, checkpoint: Checkpoint, corpus: Corpus) -> None:
    model, checkpoint.lifetimes, checkpoint.followers = checkpoint.model, priors.lifetimes, priors.followers
    checkpoint.neighbours = priors.neighbours
    if counted := priors.critic:
        weights = counted.click_model.weights
        model.encoder.gains.assign([FIRST_CELL_GAIN, *weights[click_model.GAINS : click_model.INTERCEPT]])
        model.follower_slopes.assign(weights[click_model.FOLLOWERS : click_model.AGEING])
        checkpoint.card.crowding = counted.crowding * checkpoint.card.model.pooling
        model.repeat.assign(weights[click_model.REPEAT])
        # Those that would hardly move a score would only slow every request.
        bonuses = evidence(priors.followers).numpy() @ model.follower_slopes.numpy()
        checkpoint.followers = priors.followers.at(bonuses > LEAST_BONUS)
        scale = checkpoint.card.return_scale(corpus.summary)
        checkpoint.consequences = counted.consequences * scale.unit
        model.rests.assign(np.float32(checkpoint.card.model.pooling) * counted.rests)
        if counted.sizes.dispersion or np.ptp(counted.sizes.means):
            model.encoder.usual_sizes.assign(
                scale.skips.mean + scale.unit * counted.mean_gain * counted.sizes.means
            )


def _keep_what_needs_whole_logs(start: TrainingState, checkpoint: Checkpoint) -> None:
    checkpoint.card.crowding = start.card.crowding
    if "rests" in start.weights:
        checkpoint.model.rests.assign(start.weights["rests"])
    if start.neighbours is not None:
        rows = rows_in(start.vocabulary.items["value"], checkpoint.vocabulary.items["value"])
        checkpoint.neighbours = renumbered(start.neighbours, rows)


def _diverged(subject: str, epoch: int) -> TrainingDivergedError:
    return TrainingDivergedError(
        f"{subject} not finite in epoch {epoch}, so nothing was pushed. Lower training.learning_rate and "
        "training.embedding_learning_rate, or loss.cap, or raise model.temperature."
    )
