"""Local stand-ins for what lies in a bucket, since TensorFlow, TFX and ScaNN need paths on a disk."""

import contextlib
import fcntl
import glob
import os
import shutil
import tempfile
from collections.abc import Collection, Iterator

from ..errors import StorageError
from .entry import is_remote
from .files import DISK, copy_file, copy_folder, make_folder, walk

PREFIX = "topk-staging-"
IN_USE = "in-use"
SPARE_BYTES = 100 << 20


@contextlib.contextmanager
def scratch_folder() -> Iterator[str]:
    """A temporary folder. If its process is killed, the next one to ask for a folder removes it."""
    _remove_abandoned()
    root, owner = tempfile.mkdtemp(prefix=PREFIX), os.getpid()
    with open(f"{root}/new", "w") as mark:
        try:
            fcntl.flock(mark, fcntl.LOCK_EX)
            os.rename(mark.name, f"{root}/{IN_USE}")
            os.mkdir(f"{root}/files")
            yield f"{root}/files"
        finally:
            if os.getpid() == owner:  # A forked process may end first.
                shutil.rmtree(root, ignore_errors=True)


@contextlib.contextmanager
def local_copy(folder: str, *, skip: Collection[str] = ()) -> Iterator[str]:
    """The folder itself if it is local, and otherwise a download of it that lasts for the block."""
    if not is_remote(folder):
        yield folder
        return
    with scratch_folder() as scratch:
        needed = SPARE_BYTES + sum(file.size for name, file in walk(folder).items() if name not in skip)
        if needed > (free := shutil.disk_usage(scratch).free):
            raise StorageError(
                f"A copy of {folder} needs {needed / 1e6:,.0f} MB in {tempfile.gettempdir()}, which has "
                f"{free / 1e6:,.0f} MB free. Set TMPDIR to a folder on a larger disk."
            )
        copy_folder(folder, scratch, skip=skip)
        yield scratch


@contextlib.contextmanager
def local_output(folder: str) -> Iterator[str]:
    """The folder itself if it is local, and otherwise one that is uploaded to it if the block succeeds."""
    if not is_remote(folder):
        make_folder(folder)
        yield folder
        return
    with scratch_folder() as scratch:
        yield scratch
        copy_folder(scratch, folder)


@contextlib.contextmanager
def whole_file(path: str) -> Iterator[str]:
    """A local path to write to, which becomes `path` only once it is complete."""
    if not is_remote(path):
        with DISK.replacing(path) as partial:
            yield partial
        return
    with scratch_folder() as scratch:
        yield f"{scratch}/file"
        copy_file(f"{scratch}/file", path)


def _remove_abandoned() -> None:
    for path in glob.glob(f"{glob.escape(tempfile.gettempdir())}/{PREFIX}*/{IN_USE}"):
        with contextlib.suppress(OSError), open(path, "r+") as mark:
            fcntl.flock(mark, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(os.path.dirname(path))
