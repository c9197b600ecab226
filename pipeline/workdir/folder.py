"""A workdir as a runner opens it: on a disk or in a bucket, with its marker and its lock."""

import contextlib
import json
import os
from dataclasses import dataclass
from pathlib import Path

from ...common import storage
from ...common.errors import InputError
from ...ingest.tables.folders import WORKDIR_MARKER
from ...steps.privacy import keep_workdir_private

FORMAT_VERSION = 1


@dataclass(frozen=True)
class WorkdirFolder:
    folder: str

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "WorkdirFolder":
        """Makes the folder if it is not there, and closes all but `serving/` to other accounts."""
        workdir = cls(workdir_folder(path))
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


def workdir_folder(path: str | os.PathLike[str]) -> str:
    text = os.fspath(path)
    return text.rstrip("/") if storage.is_remote(text) else str(Path(text).expanduser().absolute())
