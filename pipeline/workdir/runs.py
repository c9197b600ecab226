"""A workdir's past runs: a folder of artifacts for each, and their records in ML Metadata."""

import shutil
from datetime import datetime, timezone
from pathlib import Path

from .local import LocalWorkdir

FINISHED = "finished"
RUN_LOGS_KEPT = 100


def new_run_folder(workdir: LocalWorkdir) -> Path:
    return workdir.artifacts / datetime.now(timezone.utc).strftime("%Y%m%dT%H%M%S.%fZ")


def mark_finished(folder: Path, version: int | None) -> None:
    (folder / FINISHED).write_text(str(version or ""))


def prune_runs(workdir: LocalWorkdir, keep: int, in_service: int | None) -> None:
    """Keep the newest finished runs, and the one that made the version in service."""
    folders = sorted(workdir.artifacts.glob("????????T??????.??????Z"))
    finished = [folder for folder in folders if (folder / FINISHED).exists()]
    serving = [folder for folder in finished if (folder / FINISHED).read_text() == str(in_service)]
    stale = [folder for folder in folders if folder not in {*finished[-keep:], *serving}]
    for folder in stale:
        (folder / FINISHED).unlink(missing_ok=True)
        shutil.rmtree(folder)
    for log in sorted(workdir.logs.glob("*Z.log"))[:-RUN_LOGS_KEPT]:
        log.unlink()
    if stale and workdir.metadata.exists():
        _mark_deleted(workdir)


def _mark_deleted(workdir: LocalWorkdir) -> None:
    """The records stay, so that a version's lineage outlives its artifacts."""
    from ml_metadata import ListOptions, MetadataStore
    from ml_metadata.proto import Artifact, ConnectionConfig

    connection = ConnectionConfig()
    connection.sqlite.filename_uri = str(workdir.metadata)
    store = MetadataStore(connection)
    live = store.get_artifacts(ListOptions(filter_query="state != DELETED"))
    gone = [artifact for artifact in live if not Path(artifact.uri).exists()]
    for artifact in gone:
        artifact.state = Artifact.DELETED
    store.put_artifacts(gone)
