"""Trains in this process, with the steps that the pipeline runs."""

import contextlib
import logging
import random
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...evaluation.holdout import Holdout
from ...models.data.corpus import Corpus
from ...models.training.loop import TrainingLog
from ...serving.releases.takedowns import read_blocklist
from ...steps.driver import Driver
from ...steps.provenance import Provenance
from ...steps.train import TRAINING_LOG, Origin
from ..config import settings_from
from .call import Choices, Data, Path, choices_of, library_call
from .recommender import Recommender
from .report import TestSplit

logger = logging.getLogger(__name__)


def fit(
    logs: Data,
    settings: Choices = None,
    *,
    feedback: Data | None = None,
    catalogue: Data | None = None,
    users: Data | None = None,
    warm_start: Recommender | Path | None = None,
    progress: bool = True,
) -> Recommender:
    """Train on impression logs, as `topk run` does, and return the model. No files are left behind.

    Args:
      logs: A pandas, Polars or Arrow table, or files, folders or globs. By default the columns are
        `user_id`, `item_id`, `timestamp` and `reward`. Keep the rows that earned nothing.
      settings: A Settings, or a mapping such as {"columns.item": "video_id", "loss": {"k": 8}}.
      feedback: Clicks and other reactions that `logs` do not hold, in place of `feedback.path`.
      catalogue: The items that may be served, and their features, in place of `catalogue.path`.
      users: The users' attributes, in place of `users.path`.
      warm_start: A model to start from: a Recommender, or a workdir.
      progress: Whether to show progress.

    Raises:
      InputError: The logs or the settings cannot be used. The message names the cause and the fix.
      TrainingDivergedError: A loss stopped being finite.
    """
    choices = choices_of(settings)
    earlier = warm_start if isinstance(warm_start, Recommender | None) else Recommender(warm_start)
    with library_call(progress) as call, _keeping_random_state():
        choices |= call.path_choice(catalogue, "catalogue") | call.path_choice(feedback, "feedback")
        chosen = settings_from(choices | call.path_choice(users, "users"))
        read_blocklist(chosen.serving.blocklist)
        if chosen.beam.args:
            logger.warning("fit runs in this process, so beam.args is not used. `topk run` uses it.")

        driver = Driver(f"{call.scratch}/run", chosen, {})
        corpus, run = driver.corpus, driver.model_run
        with earlier._served.files() if earlier else contextlib.nullcontext() as folder:
            origin = Origin(folder=folder) if folder else None
            driver.ingest(call.paths(logs, "logs"), origin=origin)
            _warn_of_rejects(corpus)
            exporter = driver.fit(origin)
        # The scratch files' names would mean nothing in a saved version.
        assert exporter.lineage
        exporter.lineage.logs = [file for file in exporter.lineage.logs if call.scratch not in file.path]
        for section in (exporter.run_settings[name] for name in ("catalogue", "users", "feedback")):
            section["path"] = section["path"] and call.reworded(section["path"])
        holdout, notes = Holdout.for_testing(corpus, chosen.evaluation.max_impressions)
        training = TrainingLog.read(f"{run}/{TRAINING_LOG}")
        provenance = Provenance.of(corpus)
        test = TestSplit(holdout, [*provenance.breaks, *notes, *provenance.notes], corpus.summary, training)
        return Recommender._trained(exporter.in_memory(), test)


def _warn_of_rejects(corpus: Corpus) -> None:
    if count := corpus.summary.rejected_rows:
        first = pd.read_csv(corpus.rejects_path, nrows=1).iloc[0]
        message = "%d rows cannot be used, and are left out. The first is in %s, row %d: %s."
        logger.warning(message, count, first["file"], first["row"], first["reason"])


@contextlib.contextmanager
def _keeping_random_state() -> Iterator[None]:
    """Seeding Keras also seeds Python's and NumPy's global generators, which are the caller's."""
    python, numpy = random.getstate(), np.random.get_state()
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
