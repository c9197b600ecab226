"""The pushed versions of a workdir: both flavours under one number, and those that were rolled back.

The ScaNN flavour changes last, so it says what is in service. Every step can be cut off and repeated.

A server notices only a new number. So a model whose blocks change gets an edition: a copy under a higher
number, which stands for the model everywhere but in the base paths. A model that cannot block is shelved: it
leaves the base paths, and is still there for its editions and for a rollback.
"""

import contextlib
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from ...common import storage
from ...common.errors import InputError, StorageError
from ...common.stored import Stored
from . import trials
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
from .checksums import verify
from .manifest import BLOCKED, FLAVOURS, MANIFEST, Flavour, Manifest
from .takedowns import Takedowns, is_amended, mask_for, mask_of, read_mask

LOCK = ".lock"
LOCK_WAIT_SECONDS = 600
EDITIONS = "editions.json"
SHELVED = "shelved"
# The one before the newest stays, as a server may be loading it.
EDITIONS_KEPT, EDITIONS_REMEMBERED = 2, 10_000


class Editions(Stored):
    FORMAT_VERSION: ClassVar[int] = 2

    models: dict[int, int]
    """The version that each is an edition of. It outlives them, as slate logs hold their numbers."""
    last_number: int = 0
    """None is used twice, as a server may have seen one whose push was then undone."""


@dataclass(frozen=True)
class Registry:
    folder: str

    def path(self, version: int, flavour: Flavour = "scann") -> str:
        offered, shelved = (f"{base_path}/{version}" for base_path in self._homes(flavour))
        return shelved if is_version(shelved) and not is_version(offered) else offered

    def on_offer(self, number: int) -> list[str]:
        """Its folders in the base paths."""
        return [folder for x in FLAVOURS if is_version(folder := f"{self.folder}/{x}/{number}")]

    @property
    def numbers(self) -> set[int]:
        """Of the models and the editions, in either flavour."""
        return {number for flavour in FLAVOURS for number in self._listed(flavour)}

    @property
    def newest(self) -> int | None:
        """The number that servers report."""
        return max(list_versions(f"{self.folder}/scann"), default=None)

    @property
    def editions(self) -> dict[int, int]:
        return self._read_editions().models

    @property
    def versions(self) -> list[int]:
        """The models, oldest first."""
        # Listed first, because an edition is recorded before it shows.
        return sorted(self._listed("scann").difference(self.editions))

    @property
    def in_service(self) -> int | None:
        return max(self.versions, default=None)

    def latest_edition(self, version: int) -> int:
        """The model's own number, if it has none."""
        return max(self.editions_of(version))

    def editions_of(self, version: int) -> list[int]:
        """Oldest first, from the model's own number."""
        numbers, editions = list_versions(f"{self.folder}/scann"), self.editions
        return [version, *(number for number in numbers if editions.get(number) == version)]

    @property
    def withdrawn(self) -> "Registry":
        return Registry(f"{self.folder}/withdrawn")

    @property
    def trial(self) -> "Registry":
        return Registry(f"{self.folder}/{trials.FOLDER}")

    def manifest(self, version: int) -> Manifest | None:
        """None if it is damaged."""
        try:
            return Manifest.read(f"{self.path(version)}/{MANIFEST}")
        except InputError:
            return None

    def verify(self, number: int) -> None:
        """Raises InputError unless both flavours are as they were pushed. It reads all their files."""
        for folder in (self.path(number, flavour) for flavour in FLAVOURS):
            if not is_version(folder):
                raise InputError(f"{folder} has no graph. Push a model with `topk run --force`.")
            verify(folder, folder)

    def locked(self) -> contextlib.AbstractContextManager[None]:
        """Every change takes this lock. Take it first to make one depend on what is in service."""
        return storage.exclusive(f"{self.folder}/{LOCK}", self.folder, wait=LOCK_WAIT_SECONDS)

    def push(self, sources: Mapping[Flavour, str], after: int = 0) -> int:
        """The takedowns hold for the new version from its first moment. Its number is higher than `after`."""
        with self.locked():
            items = Takedowns.of(self.folder).items
            is_masked = items or read_mask(sources["scann"]) != mask_of([]) or is_amended(sources["scann"])
            return self._publish(
                sources, {BLOCKED: mask_for(sources["scann"], items)} if is_masked else {}, after=after
            )

    def publish_edition(
        self, version: int, replaced: Mapping[str, bytes], sources: Mapping[Flavour, str] | None = None
    ) -> int:
        """Put a model in service with small files replaced. Later models are then to be withdrawn.

        The rest comes from `sources`, or else from the model's latest edition.
        """
        with self.locked():
            latest = self.latest_edition(version)
            sources = sources or {flavour: self.path(latest, flavour) for flavour in FLAVOURS}
            return self._publish(sources, replaced, edition_of=version)

    def shelve(self, number: int) -> None:
        """Take it out of the base paths. An edition is not kept."""
        with self.locked():
            if number in self.editions:
                self._remove(number)
            for offered, shelved in map(self._homes, FLAVOURS):
                if number in list_versions(offered):
                    move_version(f"{offered}/{number}", f"{shelved}/{number}")

    def roll_back(self, to: int) -> list[int]:
        """Withdraw the later models, and return them."""
        with self.locked():
            editions = self.editions
            later = sorted(number for number in self.numbers if editions.get(number, number) > to)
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
        if not (self._leftovers() or self.numbers & self.withdrawn.numbers or self._is_rolling_back()):
            return
        with self.locked():
            newest = max(self.numbers, default=0)
            shown = [is_version(self.path(newest, flavour)) for flavour in FLAVOURS]
            if shown == [True, False] and is_version(f"{self.folder}/scann/{STAGING}"):
                if storage.is_remote(self.folder):
                    # TF Serving may have seen a part of this number, and have given up on it for good.
                    remove_version(self.path(newest, "portable"))
                else:
                    reveal(f"{self.folder}/scann", newest)
            for folder in self._leftovers():
                storage.remove(folder)
            for version in self.numbers & self.withdrawn.numbers:
                self._withdraw(version)
            if self._is_rolling_back():
                self.roll_back(min(self._newest_model(), self.versions[-1]))

    def prune(self, keep: int) -> None:
        """Keep the newest versions, and as many withdrawn ones."""
        if all(len(releases.numbers) <= keep for releases in (self, self.withdrawn)):
            return
        with self.locked():
            for releases in (self, self.withdrawn):
                kept = releases.versions[-keep:]
                kept += [edition for edition, model in releases.editions.items() if model in kept]
                for flavour in FLAVOURS:
                    for version in sorted(releases._listed(flavour))[:-1]:
                        if kept and version not in kept:
                            remove_version(releases.path(version, flavour))

    def _publish(
        self,
        sources: Mapping[Flavour, str],
        replaced: Mapping[str, bytes],
        edition_of: int | None = None,
        after: int = 0,
    ) -> int:
        with self.locked():
            editions = self.editions
            taken = max(
                [after, self._read_editions().last_number, *self.numbers, *self.withdrawn.numbers, *editions]
            )
            self.repair()
            # TF Serving serves the highest number, so a clock that has gone back must not lower it.
            version = max(int(time.time()), taken + 1)
            models = editions | {version: edition_of} if edition_of else editions
            remembered = dict(list(models.items())[-EDITIONS_REMEMBERED:])
            Editions(models=remembered, last_number=version).write(f"{self.folder}/{EDITIONS}")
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
            earlier = sorted(x for x in self.numbers if edition_of and editions.get(x) == edition_of)
            for number in earlier[: 1 - EDITIONS_KEPT]:
                self._remove(number)
        return version

    def _read_editions(self) -> Editions:
        try:
            return Editions.read(f"{self.folder}/{EDITIONS}")
        except InputError:
            return Editions(models={})

    def _newest_model(self) -> int:
        newest = self.newest or 0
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
            path for x in FLAVOURS for path in (*self._homes(x), f"{self.withdrawn.folder}/{x}")
        ):
            partial = set(numbered_folders(base_path)) - set(list_versions(base_path))
            hidden = {STAGING, REMOVING}.intersection(storage.list_folder(base_path))
            found += [f"{base_path}/{name}" for name in (*partial, *hidden)]
        return found

    def _homes(self, flavour: Flavour) -> tuple[str, str]:
        """The base path, and the shelf."""
        return f"{self.folder}/{flavour}", f"{self.folder}/{SHELVED}/{flavour}"

    def _listed(self, flavour: Flavour) -> set[int]:
        return {number for home in self._homes(flavour) for number in list_versions(home)}

    def _withdraw(self, version: int) -> None:
        for flavour in FLAVOURS:
            for base_path in self._homes(flavour)[::-1]:
                if version in list_versions(base_path):
                    move_version(f"{base_path}/{version}", self.withdrawn.path(version, flavour))
