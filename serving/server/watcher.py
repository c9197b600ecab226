"""Keeps the newest version that works in service."""

import gc
import logging
import os

from tensorflow_serving.apis.get_model_status_pb2 import ModelVersionStatus

from ...common.errors import InputError, StorageError
from ..releases.base_path import find_base_path, fingerprint, is_version, list_versions
from . import metrics
from .servable import Servable

logger = logging.getLogger(__name__)

MAX_VERSION = 2**63 - 1
Fingerprint = frozenset[tuple[str, int, int]]


class VersionWatcher:
    """One thread polls. Others read `current` and `statuses`, which are replaced and never changed.

    A request keeps the Servable that it started with, so a swap cannot disturb it.
    """

    current: Servable

    def __init__(self, model: str, is_candidate: bool = False) -> None:
        """`model` is a workdir or a base path, which is watched, or a version, which is served alone."""
        self._model, self._is_candidate = model.rstrip("/") or "/", is_candidate
        self.base_path = None if is_version(self._model) else find_base_path(self._model)
        self._broken: dict[int, Fingerprint] = {}
        self._serving: int | None = None
        self.statuses: dict[int, ModelVersionStatus] = {}
        self._outage: str | None = None
        self._update()
        if self._serving is None:
            causes = [status.status.error_message for status in self.statuses.values()]
            raise InputError(f"No version of {model} can be served. {' '.join(causes[:1])}")

    def poll(self) -> None:
        """A store that is away neither ends the service nor counts against a version."""
        try:
            # First, as an edition may be slow to come, or never load.
            self.current.served.heed_takedowns()
            self._update()
            self._outage = None
        except StorageError as error:
            if not self._outage:
                logger.warning("Version %d stays in service. %s", self._serving, error)
            self._outage = str(error)

    def _update(self) -> None:
        folders = self._folders()
        for version, folder in sorted(folders.items(), reverse=True):
            if version == self._serving:
                return
            # Taken before loading, so that a copy which ends during the attempt counts as a change.
            files = fingerprint(folder)
            if self._broken.get(version) == files:
                continue
            if self._switch_to(version, folder):
                self._broken.pop(version, None)
                gc.collect()  # A loaded model is full of cycles, and the old one may hold gigabytes.
                return
            self._broken[version] = files

    def _folders(self) -> dict[int, str]:
        if self.base_path is None:
            name = os.path.basename(os.path.abspath(self._model))
            is_numbered = name.isascii() and name.isdigit() and int(name) <= MAX_VERSION
            return {int(name) if is_numbered else 1: self._model}
        try:
            versions = list_versions(self.base_path)
        except OSError:  # A mount that is away for a moment must not end the service.
            return {}
        return {version: f"{self.base_path}/{version}" for version in versions if version <= MAX_VERSION}

    def _switch_to(self, version: int, folder: str) -> bool:
        self._report(ModelVersionStatus(version=version, state="LOADING", status={}))
        try:
            edition = None if self._serving is None else self.current.as_edition(folder, version)
            self.current = edition or Servable(folder, version)
        except StorageError:
            self.statuses = {number: each for number, each in self.statuses.items() if number != version}
            raise
        except Exception as error:  # Whatever is wrong with a new version, the old one goes on.
            cause = str(error) or type(error).__name__
            failure = {"error_code": "UNKNOWN", "error_message": cause}
            metrics.LOAD_FAILURES.inc()
            self._report(ModelVersionStatus(version=version, state="END", status=failure))
            logger.warning("Version %d is passed over until its files change. %s", version, cause)
            return False
        states = {self._serving: "END", version: "AVAILABLE"}
        self._serving = version
        if not self._is_candidate:
            metrics.VERSION.set(version)
        self._report(
            *(
                ModelVersionStatus(version=number, state=state, status={})
                for number, state in states.items()
                if number is not None
            )
        )
        logger.info("Serving version %d from %s", version, folder)
        return True

    def _report(self, *statuses: ModelVersionStatus) -> None:
        self.statuses = self.statuses | {status.version: status for status in statuses}
