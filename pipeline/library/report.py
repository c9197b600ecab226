"""Evaluates a model outside a run, and presents what is found."""

import pathlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from ...common.progress import report_step
from ...evaluation.holdout import Holdout
from ...evaluation.measure import Measurement
from ...evaluation.report.text import describe
from ...evaluation.results import Evaluation
from ...ingest.settings import IngestSettings, SplitSettings
from ...models.data.corpus import CorpusSummary
from ...models.training.loop import TrainingLog
from ...serving.releases.loading import ServedModel
from ..output import check_writable, write_whole
from .call import Path
from .reading import reading_settings


class Report:
    """What `Recommender.evaluate` found. A notebook shows it as a page, and `print` as text."""

    def __init__(
        self, evaluation: Evaluation, data: CorpusSummary, training: TrainingLog | None = None
    ) -> None:
        self._evaluation, self._data, self._training = evaluation, data, training

    @property
    def estimate(self) -> dict[str, Any]:
        """The reward per slot if it is served next: `value`, `low`, `high`, `logged` and `supported`."""
        return self.to_dict()["estimate"]

    def to_dict(self) -> dict[str, Any]:
        """The figures, as `topk evaluate --json` prints them."""
        return self._evaluation.model_dump(mode="json")

    def to_html(self) -> str:
        """One page that needs no other file."""
        from ...evaluation.report.page import render_report  # Matplotlib takes a second to load.

        return render_report(self._evaluation, self._data, training=self._training)

    def save(self, path: Path) -> None:
        """Write the page."""
        file = pathlib.Path(path).expanduser()
        check_writable(file)
        write_whole(file, self.to_html(), private=True)

    def __repr__(self) -> str:
        return describe(self._evaluation)

    def _repr_html_(self) -> str:
        from ...evaluation.report.page import framed

        return framed(self.to_html())


@dataclass(frozen=True)
class TestSplit:
    """What `fit` keeps of its logs, to report on them later."""

    holdout: Holdout
    notes: list[str]
    data: CorpusSummary
    training: TrainingLog

    def evaluate(self, served: ServedModel) -> Report:
        report_step("evaluate")
        evaluation = Measurement.of(served, self.holdout).evaluation(self.notes)
        return Report(evaluation, self.data, self.training)


def evaluate_on_logs(
    served: ServedModel, logs: Sequence[str], choices: Mapping[str, Any], scratch: str
) -> Report:
    from ...ingest.job import ingest_locally  # Beam takes seconds to load, and slates need none of it.

    settings = reading_settings(logs, served.manifest.settings, choices)
    report_step("ingest")
    everything = IngestSettings(
        columns=settings.columns,
        logs=settings.logs,
        feedback=settings.feedback,
        users=settings.users,
        trajectories=settings.trajectories,
        split=SplitSettings(holdout=0),
    )
    corpus = ingest_locally(logs, everything, scratch)
    report_step("evaluate")
    holdout = Holdout.read(corpus, "train", settings.evaluation.max_impressions)
    assert holdout, "ingestion refuses logs with no rows"
    notes = list(corpus.summary.notes)
    if len(holdout.users) < corpus.summary.splits["train"].impressions:
        notes.append("This is a sample of the users; evaluation.max_impressions sets its size.")
    trained_until = served.manifest.trained_until
    if trained_until and datetime.fromisoformat(corpus.summary.first_time) <= datetime.fromisoformat(
        trained_until
    ):
        notes.append(
            "These logs overlap the training logs in time. Rows that it was trained on flatter a model."
        )
    return Report(Measurement.of(served, holdout).evaluation(notes), corpus.summary)
