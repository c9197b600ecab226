"""The pushed versions of a workdir: both flavours under one number, and those that were rolled back.

The ScaNN flavour changes last, so it says what is in service. Every step can be cut off and repeated.

A server notices only a new number. So a model whose blocks change gets an edition: a copy under a higher
number, which stands for the model everywhere but in the base paths.
"""

import contextlib
import time
from collections.abc import Mapping
from dataclasses import dataclass

from ...common import storage
from ...common.errors import InputError, StorageError
from ...common.stored import Stored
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
from .takedowns import Takedowns

LOCK = ".lock"
LOCK_WAIT_SECONDS = 600
EDITIONS = "editions.json"
# The one before the newest stays, as a server may be loading it.
EDITIONS_KEPT, EDITIONS_REMEMBERED = 2, 10_000


class Editions(Stored):
    models: dict[int, int]
    """The version that each is an edition of. It outlives them, as slate logs hold their numbers."""


@dataclass(frozen=True)
class Registry:
    folder: str

    def path(self, version: int, flavour: Flavour = "scann") -> str:
        return f"{self.folder}/{flavour}/{version}"

    @property
    def editions(self) -> dict[int, int]:
        try:
            return Editions.read(f"{self.folder}/{EDITIONS}").models
        except InputError:
            return {}

    @property
    def versions(self) -> list[int]:
        """The models, oldest first."""
        # Listed first, because an edition is recorded before it shows.
        return sorted(set(list_versions(f"{self.folder}/scann")).difference(self.editions))

    @property
    def in_service(self) -> int | None:
        return max(self.versions, default=None)

    def latest_edition(self, version: int) -> int:
        """The model's own number, if it has none."""
        numbers, editions = list_versions(f"{self.folder}/scann"), self.editions
        return max([version, *(number for number in numbers if editions.get(number) == version)])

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

    def push(self, exports: str) -> int:
        """The blocks hold for the new version from its first moment."""
        with self.locked():
            takedowns = Takedowns.of(self.folder)
            blocks = Takedowns(blocked=takedowns.blocked)
            replaced = blocks.files_for(f"{exports}/scann") if blocks.blocked else {}
            version = self._publish({flavour: f"{exports}/{flavour}" for flavour in FLAVOURS}, replaced)
            if takedowns.unavailable:
                blocks.save(self.folder)
        return version

    def publish_edition(self, version: int, replaced: Mapping[str, bytes], exports: str | None = None) -> int:
        """Put a model in service with small files replaced. Later models are then to be withdrawn.

        The rest comes from `exports`, or else from the model's own files.
        """
        with self.locked():
            latest = self.latest_edition(version)
            sources = {x: f"{exports}/{x}" if exports else self.path(latest, x) for x in FLAVOURS}
            return self._publish(sources, replaced, edition_of=version)

    def roll_back(self, to: int) -> list[int]:
        """Withdraw the later models, and return them."""
        with self.locked():
            editions = self.editions
            later = sorted(number for number in self._numbers() if editions.get(number, number) > to)
            for number in later:  # Oldest first, so that servers switch once.
                if number in editions:
                    self._remove(number)
                else:
                    self._withdraw(number)
        return [number for number in later if number not in editions]

    def earlier_version(self, wanted: int | None) -> int:
        """The version to roll back to: `wanted`, or the one before that in service."""
        wanted = wanted and self.editions.get(wanted, wanted)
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
        if not (self._leftovers() or self._numbers() & self.withdrawn._numbers() or self._is_rolling_back()):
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
            if self._is_rolling_back():
                self.roll_back(min(self._newest_model(), self.versions[-1]))

    def prune(self, keep: int) -> None:
        """Keep the newest versions, and as many withdrawn ones."""
        if all(len(releases._numbers()) <= keep for releases in (self, self.withdrawn)):
            return
        with self.locked():
            for releases in (self, self.withdrawn):
                kept = releases.versions[-keep:]
                kept += [edition for edition, model in releases.editions.items() if model in kept]
                for flavour in FLAVOURS:
                    for version in list_versions(f"{releases.folder}/{flavour}")[:-1]:
                        if kept and version not in kept:
                            remove_version(releases.path(version, flavour))

    def _publish(
        self,
        sources: Mapping[Flavour, str],
        replaced: Mapping[str, bytes],
        edition_of: int | None = None,
    ) -> int:
        with self.locked():
            editions = self.editions
            taken = max([0, *self._numbers(), *self.withdrawn._numbers(), *editions])
            self.repair()
            # TF Serving serves the highest number, so a clock that has gone back must not lower it.
            version = max(int(time.time()), taken + 1)
            if edition_of:
                remembered = [*editions.items(), (version, edition_of)][-EDITIONS_REMEMBERED:]
                Editions(models=dict(remembered)).write(f"{self.folder}/{EDITIONS}")
            try:
                # Both are staged before either shows, so a full disk leaves neither.
                for flavour in FLAVOURS:
                    stage(sources[flavour], f"{self.folder}/{flavour}", replaced, link=True)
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
            earlier = sorted(x for x in self._numbers() if edition_of and editions.get(x) == edition_of)
            for number in earlier[: 1 - EDITIONS_KEPT]:
                self._remove(number)
        return version

    def _newest_model(self) -> int:
        newest = max(list_versions(f"{self.folder}/scann"), default=0)
        return self.editions.get(newest, newest)

    def _is_rolling_back(self) -> bool:
        """The newest number is an edition of an earlier model, or of one that has been withdrawn."""
        return self.in_service not in (None, self._newest_model())

    def _remove(self, number: int) -> None:
        for flavour in FLAVOURS:
            if number in list_versions(f"{self.folder}/{flavour}"):
                remove_version(self.path(number, flavour))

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
