"""Runs the pipeline on this machine."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

from ..components.logs.plan import plan_logs
from ..models.progress import report_step
from ..serving.blocklist import read_blocklist
from .settings import Settings
from .workdir import Workdir


@dataclass(frozen=True)
class RunResult:
    pushed: bool
    version: int | None
    reasons: list[str]
    """Why the gate refused the model; empty if it was pushed."""
    rows: int
    rejected_rows: int
    users: int
    items: int
    warm_started: bool
    report: str
    rejects: str | None
    tensorboard: str
    seconds: dict[str, float]


def check_inputs(logs: Sequence[str], settings: Settings) -> None:
    """Raise what can be known in a moment, before TFX takes its time to load."""
    plan_logs(logs, settings.columns, settings.logs)
    read_blocklist(settings.serving.blocklist)


def run_local(
    logs: Sequence[str | os.PathLike[str]], workdir: str | os.PathLike[str], settings: Settings | None = None
) -> RunResult:
    """Train on `logs`, which are files, folders or globs, and push to `workdir` if the gate agrees."""
    paths = [os.fspath(path) for path in ([logs] if isinstance(logs, str | os.PathLike) else logs)]
    settings = settings or Settings()
    check_inputs(paths, settings)
    folder = Workdir.open(workdir)
    with folder.locked():
        report_step("start")
        return _run(paths, folder, settings)


def _run(logs: list[str], workdir: Workdir, settings: Settings) -> RunResult:
    from tfx import v1 as tfx
    from tfx.orchestration.metadata import Metadata

    from ..components.ingest.job import LOCAL_BEAM_ARGS
    from ..evaluation.results import REPORT, VERDICT, Verdict
    from ..models.corpus import Corpus
    from .dag import create_pipeline
    from .steps import run_steps

    connection = tfx.orchestration.metadata.sqlite_metadata_connection_config(str(workdir.metadata))
    pipeline = create_pipeline(
        logs,
        settings,
        str(workdir.artifacts),
        str(workdir.serving),
        metadata_connection_config=connection,
        beam_pipeline_args=LOCAL_BEAM_ARGS,
    )
    seconds = run_steps(pipeline)

    # The workdir is locked, so the newest artifact of each type is this run's.
    with Metadata(connection) as metadata:
        examples, model_run, evaluation, push = (
            max(metadata.store.get_artifacts_by_type(kind), key=lambda artifact: artifact.id)
            for kind in ("Examples", "ModelRun", "ModelEvaluation", "PushedModel")
        )
    corpus = Corpus(examples.uri)
    pushed = bool(push.custom_properties["pushed"].int_value)
    return RunResult(
        pushed=pushed,
        version=int(push.custom_properties["pushed_version"].string_value) if pushed else None,
        reasons=[] if pushed else Verdict.read(f"{evaluation.uri}/{VERDICT}").reasons,
        rows=corpus.summary.rows,
        rejected_rows=corpus.summary.rejected_rows,
        users=corpus.summary.users,
        items=corpus.summary.items,
        warm_started=False,
        report=f"{evaluation.uri}/{REPORT}",
        rejects=corpus.rejects_path if corpus.summary.rejected_rows else None,
        tensorboard=model_run.uri,
        seconds=seconds,
    )
