"""Where the steps write during a local run. They need a disk, even if the workdir is in a bucket."""

import contextlib
import glob
import os
from collections.abc import Iterator
from dataclasses import dataclass

from ...common import storage
from ...common.errors import InputError
from ...steps.workdir import Workdir

# What a person opens: the report, the rejected rows and TensorBoard's files. The exports are in serving/.
UPLOADED = ("Evaluator/evaluation/*/*", "TrajectoryGen/examples/*/rejects.csv", "Trainer/model_run/*/*")


@dataclass(frozen=True)
class StagedRun:
    folder: str
    """The run's folder in the workdir."""
    root: str
    """The artifacts' folder while the run lasts."""
    metadata: str

    def kept(self, text: str) -> str:
        """The text, with its paths as they are after the run."""
        return text.replace(self.root, self.folder)

    def upload(self) -> None:
        for pattern in UPLOADED:
            for path in filter(os.path.isfile, glob.glob(f"{glob.escape(self.root)}/{pattern}")):
                storage.copy_file(path, self.kept(path))


@contextlib.contextmanager
def staged_run(workdir: Workdir, folder: str) -> Iterator[StagedRun]:
    if not storage.is_remote(folder):
        yield StagedRun(folder, folder, workdir.metadata)
        return
    with storage.scratch_folder() as scratch:
        run = StagedRun(folder, f"{scratch}/artifacts", f"{scratch}/metadata.sqlite")
        try:
            yield run
        except InputError as error:
            run.upload()
            error.args = (run.kept(str(error)),)
            raise
        run.upload()
