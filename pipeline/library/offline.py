"""Ingestion outside the pipeline: to evaluate a pushed model on any logs, and for experiments."""

import tempfile
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import Any

import pandas as pd

from ...common.errors import InputError
from ...common.progress import report_step
from ...evaluation.holdout import Holdout
from ...evaluation.measure import Measurement
from ...evaluation.results import Evaluation
from ...ingest.job import ingest_locally
from ...ingest.settings import IngestSettings, SplitSettings
from ...models.data.corpus import Corpus, CorpusSummary
from ...serving.releases.loading import ServedModel
from ..config import load_settings
from .histories import reading_settings


def evaluate_on_logs(
    model: str, logs: Sequence[str], choices: Mapping[str, Any], scratch: str
) -> tuple[Evaluation, CorpusSummary]:
    served = ServedModel.load(model)
    settings = reading_settings(logs, served.manifest.settings, choices)
    report_step("ingest")
    everything = IngestSettings(
        columns=settings.columns,
        logs=settings.logs,
        trajectories=settings.trajectories,
        split=SplitSettings(holdout=0),
    )
    try:
        corpus = ingest_locally(logs, everything, scratch)
    except InputError as error:
        # The list of rejected rows goes when the scratch folder does.
        raise InputError("\n".join(line for line in str(error).splitlines() if scratch not in line)) from None

    report_step("evaluate")
    holdout = Holdout.read(corpus, "train", settings.evaluation.max_impressions)
    assert holdout, "ingestion refuses logs with no rows"
    notes = []
    if len(holdout.users) < corpus.summary.splits["train"].impressions:
        notes.append("This is a sample of the users; evaluation.max_impressions sets its size.")
    trained_until = served.manifest.trained_until
    if trained_until and datetime.fromisoformat(corpus.summary.first_time) <= datetime.fromisoformat(
        trained_until
    ):
        notes.append(
            "These logs overlap the training logs in time. Rows that it was trained on flatter a model."
        )
    return Measurement(served, served.load_checkpoint(), holdout).evaluation(notes), corpus.summary


def frame_ingester(scratch: str) -> Callable[..., Corpus]:
    """A function from simulated logs, and any `key=value` settings, to a corpus under `scratch`."""

    def ingest(logs: pd.DataFrame, *overrides: str) -> Corpus:
        folder = tempfile.mkdtemp(dir=scratch)
        logs.to_parquet(f"{folder}/logs.parquet", index=False)
        settings = load_settings(overrides=["columns.propensity=propensity", *overrides])
        return ingest_locally([f"{folder}/logs.parquet"], IngestSettings(**dict(settings)), folder)

    return ingest
