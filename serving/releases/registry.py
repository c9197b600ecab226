"""The pushed versions of a workdir: both flavours under one number, and those that were rolled back.

The ScaNN flavour changes last, so it says what is in service. Every step can be cut off and repeated.
"""

import contextlib
import time
from collections.abc import Mapping
from dataclasses import dataclass

from ...common import storage
from ...common.errors import InputError, StorageError
from .base_path import (
    REMOVING,
    STAGING,
    is_version,
    list_versions,
    move_version,
    numbered_folders,
    remove_version,
    reveal,
    stage,
)
from .manifest import FLAVOURS, MANIFEST, Flavour, Manifest

LOCK = ".lock"
LOCK_WAIT_SECONDS = 600


@dataclass(frozen=True)
class Registry:
    folder: str

    def path(self, version: int, flavour: Flavour = "scann") -> str:
        return f"{self.folder}/{flavour}/{version}"

    @property
    def versions(self) -> list[int]:
        """Oldest first."""
        return list_versions(f"{self.folder}/scann")

    @property
    def in_service(self) -> int | None:
        return max(self.versions, default=None)

    @property
    def withdrawn(self) -> "Registry":
        return Registry(f"{self.folder}/withdrawn")

    def manifest(self, version: int) -> Manifest | None:
        """None if it is damaged."""
        try:
            return Manifest.read(f"{self.path(version)}/{MANIFEST}")
        except InputError:
            return None

    def locked(self) -> contextlib.AbstractContextManager[None]:
        """Every change takes this lock. Take it first to make one depend on what is in service."""
        return storage.exclusive(f"{self.folder}/{LOCK}", self.folder, wait=LOCK_WAIT_SECONDS)

    def push(self, exports: str, replaced: Mapping[str, bytes] | None = None) -> int:
        """`replaced` has the content of small files that both flavours get in place of their own."""
        return self._publish({flavour: f"{exports}/{flavour}" for flavour in FLAVOURS}, replaced, link=False)

    def republish(self, version: int, replaced: Mapping[str, bytes]) -> int:
        """Push a copy of a version with small files replaced. The rest is linked, or copied by the server."""
        return self._publish(
            {flavour: self.path(version, flavour) for flavour in FLAVOURS}, replaced, link=True
        )

    def roll_back(self, to: int) -> list[int]:
        """Withdraw the later versions, and return them."""
        with self.locked():
            later = sorted(version for version in self._numbers() if version > to)
            for version in later:  # Oldest first, so that servers switch once.
                self._withdraw(version)
        return later

    def earlier_version(self, wanted: int | None) -> int:
        """The version to roll back to: `wanted`, or the one before that in service."""
        earlier = [
            version
            for version in self.versions[:-1]
            if all(is_version(self.path(version, flavour)) for flavour in FLAVOURS)
        ]
        if not earlier:
            state = f"Version {self.in_service} is the only one" if self.versions else "There is no version"
            raise InputError(f"{state} in {self.folder}, so there is none to go back to.")
        if wanted is not None and wanted not in earlier:
            raise InputError(
                f"Cannot go back to version {wanted}. Choose from {', '.join(map(str, earlier))}."
            )
        return wanted or earlier[-1]

    def repair(self) -> None:
        """Finish or undo what a killed process left half done."""
        if not self._leftovers() and not self._numbers() & self.withdrawn._numbers():
            return
        with self.locked():
            newest = max(self._numbers(), default=0)
            shown = [is_version(self.path(newest, flavour)) for flavour in FLAVOURS]
            if shown == [True, False] and is_version(f"{self.folder}/scann/{STAGING}"):
                if storage.is_remote(self.folder):
                    # TF Serving may have seen a part of this number, and have given up on it for good.
                    remove_version(self.path(newest, "portable"))
                else:
                    reveal(f"{self.folder}/scann", newest)
            for folder in self._leftovers():
                storage.remove(folder)
            for version in self._numbers() & self.withdrawn._numbers():
                self._withdraw(version)

    def prune(self, keep: int) -> None:
        """Keep the newest versions, and as many withdrawn ones."""
        if all(len(releases._numbers()) <= keep for releases in (self, self.withdrawn)):
            return
        with self.locked():
            for releases in (self, self.withdrawn):
                kept = releases.versions[-keep:]
                for flavour in FLAVOURS:
                    for version in list_versions(f"{releases.folder}/{flavour}")[:-1]:
                        if kept and version not in kept:
                            remove_version(releases.path(version, flavour))

    def _publish(
        self, sources: Mapping[Flavour, str], replaced: Mapping[str, bytes] | None, link: bool
    ) -> int:
        with self.locked():
            taken = max([0, *self._numbers(), *self.withdrawn._numbers()])
            self.repair()
            # TF Serving serves the highest number, so a clock that has gone back must not lower it.
            version = max(int(time.time()), taken + 1)
            try:
                # Both are copied before either shows, so a full disk leaves neither.
                for flavour in FLAVOURS:
                    stage(sources[flavour], f"{self.folder}/{flavour}", replaced, link=link)
                storage.confirm_locks()
                for flavour in FLAVOURS:
                    reveal(f"{self.folder}/{flavour}", version)
            except StorageError as error:
                raise type(error)(
                    f"The push of version {version} was cut off. What is in service is whole, and the next "
                    f"run clears up. {error}"
                ) from error
            except (OSError, KeyboardInterrupt):
                self.repair()
                raise
        return version

    def _leftovers(self) -> list[str]:
        """The folders of a push, a rollback or a removal that is under way or was cut off."""
        found = []
        for base_path in (
            f"{each.folder}/{flavour}" for each in (self, self.withdrawn) for flavour in FLAVOURS
        ):
            partial = set(numbered_folders(base_path)) - set(list_versions(base_path))
            hidden = {STAGING, REMOVING}.intersection(storage.list_folder(base_path))
            found += [f"{base_path}/{name}" for name in (*partial, *hidden)]
        return found

    def _numbers(self) -> set[int]:
        return {version for flavour in FLAVOURS for version in list_versions(f"{self.folder}/{flavour}")}

    def _withdraw(self, version: int) -> None:
        for flavour in FLAVOURS:
            if version in list_versions(f"{self.folder}/{flavour}"):
                move_version(self.path(version, flavour), self.withdrawn.path(version, flavour))
