"""A workdir's past runs: a folder for each, which holds its artifacts or says where they lie."""

import logging
import os
import re
from collections.abc import Sequence
from datetime import datetime, timezone

from ...common import storage
from ...common.errors import InputError, StorageError
from ...common.extras import has_tfx
from ...common.stored import Stored
from ...steps.removals import read_ledger
from ...steps.workdir import Workdir

FINISHED, ELSEWHERE = "finished", "elsewhere.json"
RUN_LOGS_KEPT = 100
RUN_NAME = re.compile(r"\d{8}T\d{6}\.\d{6}Z")

logger = logging.getLogger(__name__)


class Elsewhere(Stored):
    """A run's artifacts that lie under Kubeflow's pipeline root."""

    uris: list[str]


def new_run_folder(workdir: Workdir) -> str:
    return f"{workdir.artifacts}/{datetime.now(timezone.utc):%Y%m%dT%H%M%S.%fZ}"


def note_artifacts(folder: str, uris: Sequence[str]) -> None:
    """They will be removed with the run's folder."""
    Elsewhere(uris=sorted({*_noted(folder), *uris})).write(f"{folder}/{ELSEWHERE}")


def mark_finished(folder: str, version: int | None) -> None:
    storage.write_bytes(f"{folder}/{FINISHED}", str(version or "").encode())


def prune_runs(workdir: Workdir, keep: int, in_service: int | None, current: str | None = None) -> None:
    """Keep the newest finished runs, and the one that made the version in service.

    Once rows have been removed from the logs, only the `current` run's folder is kept: it has none.
    """
    ledger = read_ledger(workdir)
    erases = bool(ledger and ledger.has_copies)
    folders = [each.path for each in storage.list_entries(workdir.artifacts) if RUN_NAME.fullmatch(each.name)]
    finished = [folder for folder in folders if storage.exists(f"{folder}/{FINISHED}")]
    serving = [
        each for each in finished if storage.read_bytes(f"{each}/{FINISHED}") == str(in_service).encode()
    ]
    kept = {current} if erases else {*finished[-keep:], *serving}
    stale = [folder for folder in folders if folder not in kept]
    for folder in stale:
        storage.remove(f"{folder}/{FINISHED}")
        _remove_elsewhere(folder)
        storage.remove(folder)
    logs = [each.path for each in storage.list_entries(workdir.logs) if each.name.endswith("Z.log")]
    for log in logs[: -1 if erases else -RUN_LOGS_KEPT]:
        storage.remove(log)
    if stale and has_tfx() and os.path.exists(workdir.metadata):
        _mark_deleted(workdir)
    if ledger and erases:
        storage.remove(workdir.scratch)
        ledger.model_copy(update={"has_copies": False}).write(workdir.ledger)


def _noted(folder: str) -> list[str]:
    try:
        return Elsewhere.read(f"{folder}/{ELSEWHERE}").uris
    except InputError:
        return []


def _remove_elsewhere(folder: str) -> None:
    """Only the launcher is sure to have access to the pipeline root."""
    try:
        for uri in _noted(folder):
            storage.remove(uri)
    except (StorageError, OSError) as error:
        logger.warning("An old run's artifacts stay under the pipeline root. %s", error)


def _mark_deleted(workdir: Workdir) -> None:
    """The records stay, so that a version's lineage outlives its artifacts."""
    from ml_metadata import ListOptions, MetadataStore
    from ml_metadata.proto import Artifact, ConnectionConfig

    connection = ConnectionConfig()
    connection.sqlite.filename_uri = workdir.metadata
    store = MetadataStore(connection)
    live = store.get_artifacts(ListOptions(filter_query="state != DELETED"))
    gone = [artifact for artifact in live if not os.path.exists(artifact.uri)]
    for artifact in gone:
        artifact.state = Artifact.DELETED
    store.put_artifacts(gone)
