"""What one run leaves for the next. It is all files, so that it can lie in a bucket."""

import contextlib
import json
import os
from dataclasses import dataclass
from pathlib import Path

from ..common import storage
from ..common.errors import InputError
from ..ingest.tables.folders import WORKDIR_MARKER
from ..serving.releases.registry import Registry
from .privacy import keep_workdir_private
from .run_store import RunStore

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Workdir:
    folder: str

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "Workdir":
        """Makes the folder if it is not there, and closes all but `serving/` to other accounts."""
        workdir = cls(storage.absolute(path))
        if set(workdir.folder) & set("*?[\\"):
            raise InputError(
                f"{workdir.folder} cannot be a workdir: TFX reads * ? [ and \\ in a path as wildcards. "
                "Choose another with --workdir."
            )
        try:
            keep_workdir_private(workdir.folder)
            is_newer = json.loads(workdir._marked())["format_version"] > FORMAT_VERSION
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"Cannot write to {path}: {cause}. Choose another --workdir.") from None
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{workdir.marker} is damaged. Delete it, and run again.") from None
        if is_newer:
            raise InputError(f"{path} was written by a newer release. Upgrade topk-reinforce.")
        return workdir

    @property
    def marker(self) -> str:
        return f"{self.folder}/{WORKDIR_MARKER}"

    @property
    def artifacts(self) -> str:
        return f"{self.folder}/artifacts"

    @property
    def metadata(self) -> str:
        return f"{self.folder}/metadata.sqlite"

    @property
    def logs(self) -> str:
        return f"{self.folder}/run-logs"

    def locked(self) -> contextlib.AbstractContextManager[None]:
        """Only one run holds it, and one that is killed gives it up."""
        return storage.exclusive(self.marker, self.folder)

    def _marked(self) -> bytes:
        if (found := storage.stat(self.marker)) and found.size:
            return storage.read_bytes(self.marker)
        content = f"{json.dumps({'format_version': FORMAT_VERSION})}\n".encode()
        if storage.is_remote(self.marker):
            storage.write_bytes(self.marker, content)
        else:
            Path(self.marker).write_bytes(content)  # In place, since another run may have locked this file.
        return content

    @property
    def registry(self) -> Registry:
        return Registry(f"{self.folder}/serving")

    @property
    def cache(self) -> str:
        return f"{self.folder}/cache"

    @property
    def ledger(self) -> str:
        return f"{self.folder}/ledger.json"

    @property
    def training(self) -> str:
        return f"{self.folder}/training"

    @property
    def scratch(self) -> str:
        """In a bucket, for the trajectories that workers on other machines write or read."""
        return f"{self.folder}/scratch"

    @property
    def runs(self) -> RunStore:
        return RunStore(self.folder)

    def tidy(self, versions: int) -> None:
        """For when no run is left to finish."""
        self.registry.prune(versions)
        storage.remove(self.training)
        if storage.is_remote(self.folder):
            storage.remove(self.scratch)
