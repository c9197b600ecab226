"""What surrounds every call of the library: progress, a scratch folder, and inputs as files."""

import contextlib
import logging
import os
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from ...common.errors import InputError, store_faults_as_input_errors
from ...common.forks import claim_tensorflow
from ...ingest.frames import Frame, as_frame, write_frame
from ...steps.settings import Settings
from ..config import flatten
from ..display import plain_console, showing_progress

Path = str | os.PathLike[str]
Data: TypeAlias = Frame | Path | Sequence[Path] | Any
"""Or a Polars frame."""
Choices = Settings | Mapping[str, Any] | None


@dataclass
class Call:
    scratch: str
    _frames: dict[str, str] = field(default_factory=dict)

    def paths(self, data: Data, role: str) -> list[str]:
        """`role` is the argument's name."""
        if (frame := as_frame(data)) is not None:
            path = f"{self.scratch}/{role}.parquet"
            write_frame(frame, path)
            self._frames[path] = f"the {role} table"
            return [path]
        paths = [data] if isinstance(data, str | os.PathLike) else data
        if not isinstance(paths, Sequence) or not all(isinstance(path, str | os.PathLike) for path in paths):
            raise InputError(
                f"`{role}` must be a pandas DataFrame, a Polars frame, an Arrow table, a path or a list of "
                f"paths, and is a {type(data).__module__}.{type(data).__name__}. Convert it to one of those."
            )
        return [os.fspath(path) for path in paths]

    def path_choice(self, data: Data | None, role: str) -> dict[str, str]:
        """For an argument that stands in for the setting `role`.path."""
        if data is None:
            return {}
        paths = self.paths(data, role)
        if len(paths) != 1:
            raise InputError(f"`{role}` takes one path. Name a folder or a glob for several files.")
        return {f"{role}.path": paths[0]}

    def reworded(self, message: str) -> str:
        """Without the scratch files, which are gone by the time that it is read."""
        for path, name in self._frames.items():
            message = message.replace(path, name)
        return "\n".join(line for line in message.splitlines() if self.scratch not in line)

    def filter(self, record: logging.LogRecord) -> bool:
        record.msg, record.args = self.reworded(record.getMessage()), ()
        return True


@contextlib.contextmanager
def scratch_call() -> Iterator[Call]:
    with tempfile.TemporaryDirectory(prefix="topk-") as scratch:
        call = Call(scratch)
        try:
            yield call
        except InputError as error:
            raise InputError(call.reworded(str(error))) from None


@contextlib.contextmanager
def library_call(progress: bool) -> Iterator[Call]:
    """Without `progress`, warnings are left to the caller's logging."""
    claim_tensorflow()
    logger = logging.getLogger("topk_reinforce")
    with store_faults_as_input_errors(), scratch_call() as call, contextlib.ExitStack() as stack:
        beam = logging.getLogger("apache_beam")
        stack.callback(beam.setLevel, beam.level)
        beam.setLevel(logging.ERROR)  # Its advice is about options that the caller does not have.
        if progress:
            # A notebook paints standard error as a failure.
            stream = sys.stdout if _in_notebook() else sys.stderr
            stack.enter_context(showing_progress(plain_console(stream))).addFilter(call)
            # Beam gives the root logger a handler, which would repeat every line.
            stack.callback(setattr, logger, "propagate", logger.propagate)
            logger.propagate = False
        yield call


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def choices_of(settings: Choices) -> dict[str, Any]:
    """What the caller set, by dotted key."""
    if isinstance(settings, Settings):
        settings = settings.model_dump(mode="json", exclude_unset=True)
    if not isinstance(settings, Mapping | None):
        raise InputError(
            f'`settings` must be a Settings or a mapping such as {{"loss.k": 8}}, and is a '
            f"{type(settings).__name__}. For a config file, pass load_settings(path)."
        )
    return dict(flatten(settings or {}))
