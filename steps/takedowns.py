"""Takes a run's blocklist and catalogue into the workdir's set of withdrawn items, and puts that in force."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, field

from ..common.errors import InputError, StorageError
from ..ingest.availability import read_availability
from ..serving.releases import blocking
from ..serving.releases.registry import Registry
from ..serving.releases.takedowns import Takedowns, indexed_items, read_blocklist
from .settings import Settings

logger = logging.getLogger(__name__)


@dataclass
class Lists:
    """What the files that the settings name say now. One that cannot be read does not hold up the other."""

    settings: Settings
    blocklist: set[str] | None = None
    available: set[str] | None = None
    unavailable: set[str] = field(default_factory=set)
    fault: InputError | StorageError | None = None

    @classmethod
    def read(cls, settings: Settings) -> "Lists":
        lists = cls(settings)
        for read in (lists._read_catalogue, lists._read_blocklist):
            try:
                read()
            except (InputError, StorageError) as error:
                lists.fault = error
        return lists

    def withdraw(self, registry: Registry, exports: str | None = None) -> int | None:
        """As `blocking.enforce`. `exports` are those of a model that was trained with these lists."""
        if not registry.numbers:
            return None
        with blocking.locked_takedowns(registry) as takedowns:
            try:
                return blocking.enforce(registry, self._merged(takedowns, registry, exports))
            except blocking.NoSoundVersionError as error:
                logger.warning("%s", error)  # It must not stop the run that replaces them.
                return None

    def push(self, registry: Registry, exports: str) -> int:
        with blocking.locked_takedowns(registry) as takedowns:
            return blocking.push(registry, exports, self._alone(self._merged(takedowns, registry, exports)))

    def drop_others(self, registry: Registry) -> int | None:
        """As `blocking.enforce`, for when the model in service has these settings."""
        with blocking.locked_takedowns(registry) as takedowns:
            kept = self._alone(takedowns)
            return None if kept == takedowns else blocking.enforce(registry, kept)

    def missing(self, registry: Registry) -> tuple[set[str], set[str]]:
        """Available items that the index in service lacks: those that its model knows, and the others."""
        if (version := registry.in_service) is None or self.available is None:
            return set(), set()
        missing = self.available.difference(blocking.served_items(registry, version), self.blocklist or ())
        known = blocking.known_items(registry.path(version)) if missing else set()
        return missing & known, missing - known

    def _alone(self, takedowns: Takedowns) -> Takedowns:
        """Without the lists that the settings lack, which a model in service shows to be meant."""
        if self.fault:
            return takedowns
        return takedowns.updated(
            blocklist=[] if self.blocklist is None else takedowns.blocklist,
            unavailable=[] if self.available is None else takedowns.unavailable,
            left_out=[],
        )

    def _merged(self, takedowns: Takedowns, registry: Registry, exports: str | None) -> Takedowns:
        if self.blocklist is not None:
            takedowns = takedowns.updated(blocklist=sorted(self.blocklist))
        if self.available is not None:
            items = blocking.kept_items(registry).union(indexed_items(f"{exports}/scann") if exports else ())
            takedowns = takedowns.updated(unavailable=sorted(self._withheld(items, takedowns.unavailable)))
        return takedowns

    def _withheld(self, items: set[str], before: Collection[str]) -> set[str]:
        assert self.available is not None
        unlisted = items - self.available - self.unavailable
        # A catalogue that lists none of them may have the wrong ids. If it has not, the new model will tell.
        return self.unavailable.union(before if unlisted == items else unlisted)

    def _read_blocklist(self) -> None:
        if self.settings.serving.blocklist is not None:
            self.blocklist = read_blocklist(self.settings.serving.blocklist)

    def _read_catalogue(self) -> None:
        if listed := read_availability(self.settings):
            if not len(listed.available):
                path = self.settings.catalogue.path
                raise InputError(
                    f"No item in the catalogue, {path}, is available. Check catalogue.available."
                )
            self.available = set(listed.available.to_pylist())
            self.unavailable = set(listed.unavailable.to_pylist())


def withdraw_first(registry: Registry, settings: Settings) -> int | None:
    """For the start of a run, which a list that cannot be read then ends. Returns any edition."""
    lists = Lists.read(settings)
    edition = lists.withdraw(registry)
    if lists.fault:
        raise lists.fault
    return edition
