"""Says whether a run would only repeat an earlier one. It does not load TFX."""

from collections.abc import Sequence

from ...ingest.sources import find_sources
from ...serving.releases.registry import Registry
from ...steps.provenance import fingerprint
from ...steps.workdir import Workdir
from ..settings import Settings


def nothing_new(logs: Sequence[str], settings: Settings, folder: str) -> str | None:
    """Why there is nothing to do, or None if there is something."""
    workdir = Workdir(folder)
    registry = workdir.registry
    registry.repair()
    in_service = registry.in_service
    sources = find_sources(logs, settings.ingest, workdir.cache)
    current = fingerprint(sources, settings)

    def made(within: Registry, version: int) -> bool:
        manifest = within.manifest(version)
        return bool(manifest and manifest.lineage and manifest.lineage.fingerprint == current)

    if in_service is not None and made(registry, in_service):
        return f"Nothing new: version {in_service}, in service, has these logs and settings."
    for version in registry.withdrawn.versions:
        if made(registry.withdrawn, version):
            return f"Nothing new: these logs and settings made version {version}, which was rolled back."
    if (refusal := workdir.runs.last_refusal()) and refusal.fingerprint == current:
        return "Nothing new: the gate has already refused the model of these logs and settings."
    return None
