"""Calls the steps in order, in this process. It is how `fit` runs, and `topk run` where there is no TFX."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..common.memory import release_memory
from ..common.progress import report_step
from ..common.storage import confirm_locks
from ..models.data.corpus import Corpus
from ..models.training.workers import Workers
from ..serving.export.exporter import Exporter
from .evaluate import judge_exports
from .index import export_model, make_exporter
from .ingest import start_run
from .push import end_run, push_exports
from .settings import Settings
from .train import Origin, TrainingJob, train_model
from .workdir import Workdir

if TYPE_CHECKING:
    import apache_beam as beam

LIGHT_STEPS = ("validate", "push")


@dataclass(frozen=True)
class Outputs:
    """What a run made, whichever driver ran it."""

    run: str
    corpus: Corpus
    model_run: str
    evaluation: str
    version: int | None


@contextlib.contextmanager
def step(name: str, seconds: dict[str, float]) -> Iterator[None]:
    """It enters `seconds` as it starts, and adds its time as it ends."""
    started = time.monotonic()
    seconds.setdefault(name, 0.0)
    report_step(name)
    confirm_locks()
    try:
        yield
        if name not in LIGHT_STEPS:
            release_memory()
    finally:
        seconds[name] = round(seconds[name] + time.monotonic() - started, 2)


class Driver:
    """Under `root`, the artifacts lie as TFX would put them."""

    def __init__(self, root: str, settings: Settings, seconds: dict[str, float]) -> None:
        self._settings, self._seconds = settings, seconds
        self.corpus = Corpus(f"{root}/TrajectoryGen/examples/1")
        self._model, self.model_run = f"{root}/Trainer/model/1/Format-Serving", f"{root}/Trainer/model_run/1"
        self._exports = f"{root}/Indexer/exports/1/Format-Serving"
        self._evaluation = f"{root}/Evaluator/evaluation/1"

    def ingest(
        self,
        logs: Sequence[str],
        workdir: Workdir | None = None,
        pipeline: "beam.Pipeline | None" = None,
        origin: Origin | None = None,
    ) -> str:
        with step("ingest", self._seconds):
            return start_run(logs, self._settings, self.corpus.folder, workdir, pipeline, origin)

    def fit(self, origin: Origin | None) -> Exporter:
        """Trains on this machine alone, and writes no export."""
        with step("train", self._seconds):
            folders = {"model_folder": self._model, "run_folder": self.model_run}
            TrainingJob(corpus=self.corpus.folder, settings=self._settings, origin=origin, **folders).run(
                Workers()
            )
        report_step("index")
        return make_exporter(self.corpus, self._model, self.model_run, self._settings)

    def run(self, logs: Sequence[str], workdir: Workdir, pipeline: "beam.Pipeline") -> Outputs:
        corpus, settings, seconds, model_run = self.corpus, self._settings, self._seconds, self.model_run
        run = self.ingest(logs, workdir, pipeline)
        with step("train", seconds):
            train_model(corpus, settings, self._model, model_run, workdir)
        with step("index", seconds):
            export_model(corpus, self._model, model_run, settings, self._exports)
        with step("evaluate", seconds):
            verdict = judge_exports(
                corpus, self._exports, model_run, settings, workdir, [], self._evaluation, run
            )
        with step("push", seconds):
            version = push_exports(workdir.registry, self._exports, verdict.blessed)
            end_run(workdir, run, corpus, version, seconds, settings.keep.versions)
        return Outputs(run, corpus, model_run, self._evaluation, version)
