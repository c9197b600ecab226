"""The checksums that a pushed version carries, and downloads that are checked against them."""

import contextlib
import hashlib
from collections.abc import Collection, Iterator, Mapping

from ...common import storage
from ...common.errors import InputError
from ...common.stored import Stored

CHECKSUMS = "assets.extra/checksums.json"


class Checksums(Stored):
    sha256: dict[str, str]
    """By each file's path in the version."""

    @classmethod
    def of(cls, folder: str) -> "Checksums":
        """Those that the folder carries. An export or a version of an earlier release is hashed instead."""
        if storage.exists(f"{folder}/{CHECKSUMS}"):
            return cls.read(f"{folder}/{CHECKSUMS}")
        return cls(sha256={name: _sha256(file.path) for name, file in storage.walk(folder).items()})

    def replacing(self, files: Mapping[str, bytes]) -> "Checksums":
        changed = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
        return Checksums(sha256=self.sha256 | changed)


def verify(copy: str, original: str, skipped: Collection[str] = ()) -> None:
    """Raises InputError unless the copy of a version has the content that was pushed, if that is known."""
    if not storage.exists(f"{copy}/{CHECKSUMS}"):
        return
    try:
        expected = Checksums.read(f"{copy}/{CHECKSUMS}").sha256
    except InputError as error:
        raise InputError(str(error).replace(copy, original)) from error
    files = storage.walk(copy)
    for name, checksum in expected.items():
        if name in skipped:
            continue
        if name not in files or _sha256(files[name].path) != checksum:
            raise _damaged(original, f"{name} {'has the wrong checksum' if name in files else 'is missing'}")


@contextlib.contextmanager
def local_version(folder: str, only: tuple[str, ...] = ("",)) -> Iterator[str]:
    """The version itself if it is local, and otherwise a verified download that lasts for the block.

    `only` has the beginnings of the paths that are needed.
    """
    names = storage.walk(folder) if storage.is_remote(folder) else ()
    skipped = {name for name in names if not name.startswith((*only, CHECKSUMS))}
    with contextlib.ExitStack() as stack:
        try:
            copy = stack.enter_context(storage.local_copy(folder, skip=skipped))
        except FileNotFoundError as error:
            raise _damaged(folder, "a file of it is gone") from error
        if copy != folder:
            verify(copy, folder, skipped)
        yield copy


def _damaged(folder: str, cause: str) -> InputError:
    return InputError(
        f"The model in {folder} is damaged ({cause}). Delete that version, or run `topk run --force`."
    )


def _sha256(path: str) -> str:
    digest = hashlib.sha256()
    with storage.open_file(path) as file:
        while block := file.read(8 << 20):
            digest.update(block)
    return digest.hexdigest()
