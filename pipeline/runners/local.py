"""Runs the pipeline on this machine."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ...common import storage
from ...common.errors import store_faults_as_input_errors
from ...common.extras import has_tfx
from ...common.progress import report_step
from ...ingest.catalogue.reader import plan_catalogue
from ...ingest.logs.plan import plan_logs
from ...ingest.tables.folders import WORKDIR_MARKER
from ...models.training.cluster import Cluster
from ...serving.releases.takedowns import read_blocklist
from ...steps.settings import Settings
from ...steps.training_process import dismiss_workers, train_on_cluster
from ...steps.workdir import Workdir
from ..workdir.runs import mark_finished, new_run_folder, prune_runs
from ..workdir.staged_run import StagedRun, staged_run

if TYPE_CHECKING:
    from ...steps.driver import Outputs


@dataclass(frozen=True, kw_only=True)
class RunResult:
    pushed: bool = False
    version: int | None = None
    skipped: str | None = None
    """Why no model was made here, if none was. All else then has its default."""
    reasons: list[str] = field(default_factory=list)
    """Why the gate refused the model, if it did."""
    refused_in_a_row: int = 0
    estimate: dict[str, float | bool] | None = None
    """The reward per slot if this model is served next: `value`, `low`, `high`, `logged` and `supported`."""
    rows: int = 0
    impressions: int = 0
    """In the window, after any join."""
    rejected_rows: int = 0
    duplicate_rows: int = 0
    expired_rows: int = 0
    """Older than the window."""
    heavy_user_rows: int = 0
    """Of the users who are left out, as each would outweigh the others."""
    users: int = 0
    items: int = 0
    withdrawn_items: int = 0
    """How many the blocklist, the catalogue and `topk block` keep out of service, pushed or not."""
    files_read: int = 0
    """How many were new or changed."""
    drift: list[str] = field(default_factory=list)
    kind: str = "full"
    """Or "update", if it trained only on what is new and on a sample of the rest."""
    why: str = ""
    """Why it was of that kind."""
    warm_started: bool = False
    training_steps: int = 0
    report: str | None = None
    status_page: str | None = None
    rejects: str | None = None
    tensorboard: str | None = None
    seconds: dict[str, float] = field(default_factory=dict)


def check_inputs(logs: Sequence[str], workdir: str | os.PathLike[str], settings: Settings) -> None:
    """Raise what can be known in a moment, before TensorFlow takes its time to load."""
    Cluster.from_environment()
    # Later runs open only the files that are new, and no fault may come before their takedowns.
    if not any(storage.exists(f"{storage.absolute(workdir)}/{name}") for name in (WORKDIR_MARKER, "serving")):
        read_blocklist(settings.serving.blocklist)
        plan_catalogue(settings.catalogue, settings.columns.item)
        plan_catalogue(settings.users, settings.columns.user or "user_id")
        plan_logs(logs, settings.columns, settings.logs, settings.feedback)


@store_faults_as_input_errors()
def run_local(
    logs: Sequence[str | os.PathLike[str]],
    workdir: str | os.PathLike[str],
    settings: Settings | None = None,
    *,
    force: bool = False,
) -> RunResult:
    """Train on `logs`, which are files, folders or globs, and push to `workdir` if the gate agrees.

    `logs` and `workdir` may be in a bucket. With the logs and settings of an earlier run nothing is done,
    unless `force` is set.
    """
    paths = [os.fspath(path) for path in ([logs] if isinstance(logs, str | os.PathLike) else logs)]
    settings, cluster = settings or Settings(), Cluster.from_environment()
    check_inputs(paths, workdir, settings)
    if cluster and not cluster.is_chief:
        report_step("wait")
        cluster.await_chief()
        report_step("train")
        train_on_cluster()
        return RunResult(skipped="This worker is done. The chief reports on the run.")
    folder, seconds = Workdir.open(workdir), dict[str, float]()
    with folder.locked():
        try:
            return _run_if_needed(paths, folder, settings, force, seconds)
        finally:
            if cluster and "train" not in seconds:
                dismiss_workers()


def _run_if_needed(
    logs: list[str], workdir: Workdir, settings: Settings, force: bool, seconds: dict[str, float]
) -> RunResult:
    report_step("start")
    from ...steps.record import recording
    from .up_to_date import nothing_new

    # First, because what a failed run left may be what fills the disk.
    prune_runs(workdir, settings.keep.runs, workdir.registry.in_service)
    with recording(workdir.runs, seconds):
        if reason := nothing_new(logs, settings, workdir.folder, force=force):
            workdir.tidy(settings.keep.versions)
            return RunResult(skipped=reason)
        folder = new_run_folder(workdir)
        with staged_run(workdir, folder) as staged:
            result = _run(logs, workdir, staged, settings, seconds)
        mark_finished(folder, result.version)
        prune_runs(workdir, settings.keep.runs, workdir.registry.in_service, folder)
    return result


def _drive(
    logs: list[str], workdir: str, staged: StagedRun, settings: Settings, seconds: dict[str, float]
) -> "Outputs":
    if has_tfx():
        from .stepwise import run_with_tfx

        return run_with_tfx(logs, settings, workdir, staged, seconds)
    import apache_beam as beam

    from ...steps.driver import Driver
    from ...steps.workdir import Workdir

    pipeline = beam.Pipeline(argv=settings.beam.with_runner)
    return Driver(staged.root, settings, seconds).run(
        list(map(storage.absolute, logs)), Workdir(workdir), pipeline
    )


def _run(
    logs: list[str], workdir: Workdir, staged: StagedRun, settings: Settings, seconds: dict[str, float]
) -> RunResult:
    from ...evaluation.results import REPORT, VERDICT, Verdict
    from ...models.training.loop import TrainingLog
    from ...steps.provenance import Provenance
    from ...steps.run_store import RunStore
    from ...steps.train import TRAINING_LOG

    made = _drive(logs, workdir.folder, staged, settings, seconds)
    corpus, pushed = made.corpus, made.version is not None
    training = TrainingLog.read(f"{made.model_run}/{TRAINING_LOG}")
    verdict, provenance = Verdict.read(f"{made.evaluation}/{VERDICT}"), Provenance.of(corpus)
    estimate = verdict.evaluation.estimate if verdict.evaluation else None
    records, report = RunStore(workdir.folder), staged.kept(f"{made.evaluation}/{REPORT}")
    if staged.root != staged.folder:
        with records.editing(made.run) as record:
            record.report = report.removeprefix(f"{workdir.folder}/")
    withdrawn = records.withdrawn()
    return RunResult(
        pushed=pushed,
        version=made.version,
        reasons=[] if pushed else verdict.reasons,
        refused_in_a_row=verdict.refused_in_a_row,
        estimate=estimate.model_dump() if estimate else None,
        rows=corpus.summary.rows,
        impressions=corpus.summary.traffic.impressions,
        rejected_rows=corpus.summary.rejected_rows,
        duplicate_rows=corpus.summary.duplicate_rows,
        expired_rows=corpus.summary.expired_rows,
        heavy_user_rows=corpus.summary.heavy_user_rows,
        users=corpus.summary.users,
        items=corpus.summary.items,
        withdrawn_items=withdrawn.items if withdrawn and withdrawn.in_force else 0,
        files_read=provenance.files_read,
        drift=provenance.drift,
        kind=provenance.scope.kind,
        why=provenance.scope.why,
        warm_started=training.warm_started_from is not None,
        training_steps=training.steps,
        report=report,
        status_page=records.page,
        rejects=staged.kept(corpus.rejects_path) if corpus.summary.rejected_rows else None,
        tensorboard=staged.kept(made.model_run),
        seconds=seconds,
    )
