"""Says whether a run would only repeat an earlier one. It does not load TFX."""

from collections.abc import Sequence
from dataclasses import replace

from ...ingest.sources import find_sources
from ...serving.releases.registry import Registry
from ...steps.availability import AvailabilityChange
from ...steps.provenance import fingerprint
from ...steps.workdir import Workdir
from ..settings import Settings


def nothing_new(logs: Sequence[str], settings: Settings, folder: str, may_index: bool = True) -> str | None:
    """Why there is nothing to train, or None if there is something.

    With nothing to train, the model in service still follows the catalogue's availability. Without
    `may_index`, an item that needs a new index to come back is left to a whole run.
    """
    workdir = Workdir(folder)
    registry = workdir.registry
    registry.repair()
    in_service = registry.in_service
    sources = find_sources(logs, settings.ingest, workdir.cache)
    current = fingerprint(sources, settings)

    def made(within: Registry, version: int) -> bool:
        manifest = within.manifest(version)
        return bool(manifest and manifest.lineage and manifest.lineage.fingerprint == current)

    rolled_back = [version for version in registry.withdrawn.versions if made(registry.withdrawn, version)]
    refusal = workdir.runs.last_refusal()
    is_refused = bool(refusal and refusal.fingerprint == current)
    if in_service is not None and made(registry, in_service):
        reason = f"Nothing new: version {in_service}, in service, has these logs and settings."
    elif rolled_back:
        reason = f"Nothing new: these logs and settings made version {rolled_back[0]}, which was rolled back."
    elif is_refused:
        reason = "Nothing new: the gate has already refused the model of these logs and settings."
    else:
        return None
    change = AvailabilityChange.of(registry, settings)
    if change and not may_index:
        change = replace(change, restored=set(), unknown=change.unknown | change.restored)
    if change and change.unknown and not (rolled_back or is_refused):
        return None
    return (change and change.apply()) or reason
