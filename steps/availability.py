"""Makes the model in service follow the catalogue's availability, without training."""

from dataclasses import dataclass

from ..common.errors import InputError
from ..ingest.catalogue.availability import read_availability
from ..models.data.vocabulary import Vocabulary
from ..serving.export.blocklist import read_blocklist
from ..serving.releases import blocking
from ..serving.releases.loading import blaming_damage
from ..serving.releases.manifest import CHECKPOINT
from ..serving.releases.registry import Registry
from .settings import StepSettings


@dataclass(frozen=True)
class AvailabilityChange:
    """Against the model's index. An item that the catalogue does not list stays as it is."""

    registry: Registry
    version: int
    unavailable: set[str]
    restored: set[str]
    unknown: set[str]
    """Available, and never seen by the model. Only training can add them."""

    @classmethod
    def of(cls, registry: Registry, settings: StepSettings) -> "AvailabilityChange | None":
        version, listed = registry.in_service, read_availability(settings.ingest)
        if version is None or listed is None:
            return None
        indexed = set(blocking.served_items(registry, version))
        unavailable = indexed.intersection(listed.unavailable.to_pylist())
        missing = set(listed.available.to_pylist()) - indexed - read_blocklist(settings.serving.blocklist)
        if unavailable == indexed and not missing:
            raise InputError(f"No item in {settings.catalogue.path} is available. Check catalogue.available.")
        with blaming_damage(folder := registry.path(version)):
            known = set(Vocabulary.load(f"{folder}/{CHECKPOINT}/vocabulary").item_ids if missing else ())
        return cls(registry, version, unavailable, missing & known, missing - known)

    def apply(self) -> str | None:
        """What changed, if anything did."""
        edition = blocking.set_availability(self.registry, self.version, self.unavailable, self.restored)
        if edition is None:
            return None
        return f"The catalogue's availability has changed. Version {edition} follows it, with no training."
