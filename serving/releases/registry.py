"""The pushed versions of a workdir: both flavours under one number, and those that were rolled back.

The ScaNN flavour changes last, so it says what is in service. Every step can be cut off and repeated.
"""

import time
from dataclasses import dataclass

from ...common.errors import InputError
from ...common.stored import remove_folder
from .base_path import (
    REMOVING,
    STAGING,
    is_version,
    list_versions,
    move_version,
    remove_version,
    reveal,
    stage,
)
from .manifest import FLAVOURS, MANIFEST, Flavour, Manifest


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

    def push(self, exports: str) -> int:
        # TF Serving serves the highest number, so a clock that has gone back must not lower it.
        version = max(int(time.time()), max([0, *self._numbers(), *self.withdrawn._numbers()]) + 1)
        try:
            # Both are copied before either shows, so a full disk leaves neither.
            for flavour in FLAVOURS:
                stage(f"{exports}/{flavour}", f"{self.folder}/{flavour}")
            for flavour in FLAVOURS:
                reveal(f"{self.folder}/{flavour}", version)
        finally:
            self.repair()
        return version

    def roll_back(self, to: int) -> list[int]:
        """Withdraw the later versions, and return them."""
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
        newest = max(self._numbers(), default=0)
        shown = [is_version(self.path(newest, flavour)) for flavour in FLAVOURS]
        if shown == [True, False] and is_version(f"{self.folder}/scann/{STAGING}"):
            reveal(f"{self.folder}/scann", newest)
        for flavour in FLAVOURS:
            for name in (STAGING, REMOVING):
                remove_folder(f"{self.folder}/{flavour}/{name}")
        for version in self._numbers() & self.withdrawn._numbers():
            self._withdraw(version)
        if "://" in self.folder:
            for flavour in FLAVOURS:
                for version in list_versions(f"{self.folder}/{flavour}"):
                    if not is_version(self.path(version, flavour)):
                        remove_version(self.path(version, flavour))

    def prune(self, keep: int) -> None:
        """Keep the newest versions, and as many withdrawn ones."""
        for releases in (self, self.withdrawn):
            kept = releases.versions[-keep:]
            for flavour in FLAVOURS:
                for version in list_versions(f"{releases.folder}/{flavour}")[:-1]:
                    if kept and version not in kept:
                        remove_version(releases.path(version, flavour))

    def _numbers(self) -> set[int]:
        return {version for flavour in FLAVOURS for version in list_versions(f"{self.folder}/{flavour}")}

    def _withdraw(self, version: int) -> None:
        for flavour in FLAVOURS:
            if version in list_versions(f"{self.folder}/{flavour}"):
                move_version(self.path(version, flavour), self.withdrawn.path(version, flavour))
