"""The folder that holds everything that runs make."""

import contextlib
import fcntl
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ...common.errors import InputError
from ...ingest.logs.files import WORKDIR_MARKER

FORMAT_VERSION = 1


@dataclass(frozen=True)
class LocalWorkdir:
    path: Path

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "LocalWorkdir":
        """Makes the folder if it is not there."""
        workdir = cls(Path(path).expanduser().absolute())
        if "://" in os.fspath(path) or set(str(workdir.path)) & set("*?[\\"):
            raise InputError(
                f"{workdir.path} cannot be a workdir: it must be a local folder, and TFX reads * ? [ and \\ "
                "in a path as wildcards. Choose another with --workdir."
            )
        marker = workdir.path / WORKDIR_MARKER
        try:
            workdir.logs.mkdir(parents=True, exist_ok=True)
            if not marker.exists() or not marker.stat().st_size:
                marker.write_text(json.dumps({"format_version": FORMAT_VERSION}) + "\n")
            is_newer = json.loads(marker.read_text())["format_version"] > FORMAT_VERSION
        except OSError as error:
            raise InputError(f"Cannot write to {path}: {error.strerror}. Choose another --workdir.") from None
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{marker} is damaged. Delete it, and run again.") from None
        if is_newer:
            raise InputError(f"{path} was written by a newer release. Upgrade topk-reinforce.")
        return workdir

    @property
    def artifacts(self) -> Path:
        return self.path / "artifacts"

    @property
    def metadata(self) -> Path:
        return self.path / "metadata.sqlite"

    @property
    def logs(self) -> Path:
        return self.path / "run-logs"

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """The system drops the lock when its process dies, so a killed run leaves none."""
        with (self.path / WORKDIR_MARKER).open("a") as marker:
            try:
                fcntl.flock(marker, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"Another run is using {self.path}. Wait for it to end.") from None
            yield
