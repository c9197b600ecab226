"""Keeps a local base path in step with one in a bucket, for a server that reads only from a disk."""

import contextlib
import json
import logging
import os
from collections.abc import Iterator

from ...common import storage
from ...common.errors import InputError
from .base_path import (
    STAGING,
    find_base_path,
    fingerprint,
    flush_to_disk,
    is_version,
    list_versions,
    numbered_folders,
    remove_version,
    reveal,
)
from .checksums import CHECKSUMS, Checksums, verify
from .takedowns import amend_mask, has_mask, mask_of, positions_in, read_mask

MARKER = ".topk-mirror.json"
FORMAT_VERSION = 1

logger = logging.getLogger(__name__)


class Mirror:
    """It holds the newest sound version, and the one before, which a server may still be using."""

    def __init__(self, source: str, destination: str) -> None:
        """`source` is a workdir, which stands for its portable export, or a base path."""
        self._source, self._destination = source.rstrip("/") or "/", destination
        self._damaged: dict[int, object] = {}

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """It removes versions, so it takes only a folder that has none but its own."""
        folder, marker = self._destination, f"{self._destination}/{MARKER}"
        if storage.is_remote(folder):
            raise InputError(f"{folder} is not on a disk. Mirror to a folder that the server reads.")
        if not storage.exists(marker):
            if numbered_folders(folder):
                raise InputError(f"{folder} has versions that are not a mirror's. Name an empty folder.")
            storage.write_bytes(marker, json.dumps({"format_version": FORMAT_VERSION}).encode())
        with storage.exclusive(marker, folder):
            yield

    def update(self) -> int:
        """Returns the newest version that it now has. If it raises, it has the versions that it had."""
        base_path = find_base_path(self._source, "portable")
        offered, present = list_versions(base_path), numbered_folders(self._destination)
        for version in set(present).intersection(offered):
            self._follow_mask(f"{base_path}/{version}", f"{self._destination}/{version}")
        newest = next(
            (each for each in offered[::-1] if each in present or self._fetch(base_path, each)), None
        )
        if newest is None:
            raise InputError(
                f"Every version in {base_path} is damaged. Push another with `topk run --force`."
            )
        before = [version for version in present if version < newest and version in offered][-1:]
        # Only now, so that after a rollback the server has a version to go back to.
        for version in sorted(set(present) - {newest, *before}):
            remove_version(f"{self._destination}/{version}")
            logger.info("Removed version %d", version)
        return newest

    def _follow_mask(self, original: str, copy: str) -> None:
        """It only grows, so damage to the original brings nothing back. An edition does that."""
        with contextlib.suppress(ValueError, FileNotFoundError):
            wanted, masked = (positions_in(read_mask(folder)) for folder in (original, copy))
            if wanted - masked and has_mask(copy):
                amend_mask(copy, mask_of(wanted | masked))

    def _fetch(self, base_path: str, version: int) -> bool:
        folder, staging = f"{base_path}/{version}", f"{self._destination}/{STAGING}"
        files = fingerprint(folder)
        if self._damaged.get(version) == files:
            return False
        try:
            storage.remove(staging)
            storage.copy_folder(folder, staging, skip=self._link_unchanged(folder, staging))
            if not is_version(staging):
                raise InputError(f"{folder} has no graph.")
            verify(staging, folder)
            flush_to_disk(staging)
            reveal(self._destination, version)
        except (InputError, FileNotFoundError) as error:
            self._damaged[version] = files
            logger.warning("Version %d is passed over until its files change. %s", version, error)
            return False
        finally:
            storage.remove(staging)
        logger.info("Copied version %d from %s", version, folder)
        return True

    def _link_unchanged(self, folder: str, staging: str) -> set[str]:
        """A block changes one small file, and should not wait for the large ones to be downloaded again."""
        latest = f"{self._destination}/{max(numbered_folders(self._destination), default='')}"
        if not all(storage.exists(f"{each}/{CHECKSUMS}") for each in (folder, latest)):
            return set()
        wanted = Checksums.of(folder).sha256
        try:
            verify(latest, latest)
        except InputError:
            return set()
        here = Checksums.of(latest).sha256
        same = {name for name in storage.walk(latest) if name in here and here[name] == wanted.get(name)}
        for name in same:
            storage.copy_file(os.path.join(latest, name), os.path.join(staging, name), link=True)
        return same
