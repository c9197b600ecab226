"""Runs a training job on a cluster.

TensorFlow can join one only before it has run anything, so each machine trains in a process of its own.
That sends its log records, and any error, back through a pipe.
"""

import contextlib
import logging
import os
import pickle
import subprocess
import sys
from typing import BinaryIO

from ..common.errors import InputError, StorageError, TrainingDivergedError
from ..models.training.cluster import Cluster

DISMISSAL_SECONDS = 60


def train_on_cluster(job: str = "") -> None:
    """The chief gives its TrainingJob as JSON. The others give none, and are sent the chief's."""
    reading, writing = os.pipe()
    with (
        subprocess.Popen(_command(writing), stdin=subprocess.PIPE, pass_fds=[writing], text=True) as process,
        os.fdopen(reading, "rb") as pipe,
    ):
        os.close(writing)
        try:
            assert process.stdin
            with process.stdin:
                process.stdin.write(job)
            while pipe.peek():
                message = pickle.load(pipe)
                if isinstance(message, Exception):
                    raise message
                logging.getLogger(message.name).handle(message)
        except BaseException:
            process.kill()
            raise
    if process.returncode:
        raise RuntimeError(f"Training ended with status {process.returncode}. Has another worker stopped?")


def dismiss_workers() -> None:
    """Tell the waiting workers that there is no job."""
    with open(os.devnull, "wb") as nowhere, contextlib.suppress(subprocess.TimeoutExpired):
        descriptor = nowhere.fileno()
        subprocess.run(_command(descriptor), input=b"", pass_fds=[descriptor], timeout=DISMISSAL_SECONDS)


def _command(descriptor: int) -> list[str]:
    return [sys.executable, "-m", __name__, str(descriptor)]


class _Sender(logging.Handler):
    """A broken pipe is not caught, so the process does not outlive a parent that was killed."""

    def __init__(self, pipe: BinaryIO) -> None:
        super().__init__()
        self._pipe = pipe

    def emit(self, record: logging.LogRecord | Exception) -> None:
        pickle.dump(record, self._pipe)
        self._pipe.flush()


def _main(sender: _Sender) -> None:
    from ..models.training.workers import Workers
    from .train import TrainingJob

    logger = logging.getLogger("topk_reinforce")
    logger.setLevel(logging.INFO)
    logger.addHandler(sender)
    cluster, job = Cluster.from_environment(), sys.stdin.read()
    assert cluster
    workers = Workers.join(cluster)
    try:
        if job := workers.from_chief(job):
            TrainingJob.model_validate_json(job).run(workers)
    except (InputError, StorageError, TrainingDivergedError) as error:
        sender.emit(error)
    # One that left early would look to the others as if it had failed.
    workers.from_chief("done")


if __name__ == "__main__":
    _main(_Sender(os.fdopen(int(sys.argv[1]), "wb")))
