"""Says whether a run would only repeat an earlier one. It does not load TFX."""

from collections.abc import Sequence

from ...ingest.settings import IngestSettings
from ...ingest.sources import find_sources
from ...serving.releases.registry import Releases
from ...steps.provenance import fingerprint
from ...steps.workdir import Workspace
from ..settings import Settings


def nothing_new(logs: Sequence[str], settings: Settings, workdir: str) -> str | None:
    """Why there is nothing to do, or None if there is something."""
    workspace = Workspace(workdir)
    releases, last = workspace.releases, workspace.last_run()
    releases.repair()
    in_service = releases.in_service
    sources = find_sources(logs, IngestSettings(**dict(settings)), workspace.cache)
    current = fingerprint(sources, settings.for_steps())

    def made(within: Releases, version: int) -> bool:
        manifest = within.manifest(version)
        return bool(manifest and manifest.lineage and manifest.lineage.fingerprint == current)

    if in_service is not None and made(releases, in_service):
        return f"Nothing new: version {in_service}, in service, has these logs and settings."
    for version in releases.withdrawn.versions:
        if made(releases.withdrawn, version):
            return f"Nothing new: these logs and settings made version {version}, which was rolled back."
    if last and not last.pushed and (last.fingerprint, last.in_service) == (current, in_service):
        return "Nothing new: the gate has already refused the model of these logs and settings."
    return None
