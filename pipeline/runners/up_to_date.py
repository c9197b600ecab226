"""Says whether a run would only repeat an earlier one. It does not load TFX."""

from collections.abc import Sequence

from ...common.errors import InputError
from ...ingest.sources import find_sources
from ...serving.releases import blocking
from ...serving.releases.registry import Registry
from ...serving.releases.trials import open_trial
from ...steps.provenance import fingerprint
from ...steps.removals import forget_unread
from ...steps.settings import Settings
from ...steps.takedowns import Lists, withdraw_first
from ...steps.workdir import Workdir
from ..workdir.runs import prune_runs


def nothing_new(
    logs: Sequence[str], settings: Settings, folder: str, may_index: bool = True, force: bool = False
) -> str | None:
    """Why there is nothing to train, or None if there is something.

    Either way the takedowns are put in force first. Without `may_index`, an item that needs a new index to
    come back is left to a whole run. With `force`, only a trial is a reason.
    """
    workdir = Workdir(folder)
    registry = workdir.registry
    registry.repair()
    edition = withdraw_first(registry, settings)
    if trial := open_trial(registry.folder):
        return f"Nothing is trained before `topk trial end`. {trial.describe()}"
    if force or not blocking.read_takedowns(registry).in_force:  # Only a new model can carry those.
        return None
    in_service = registry.in_service
    sources = find_sources(logs, settings, workdir.cache)
    current = fingerprint(sources, settings)

    def made(within: Registry, version: int) -> bool:
        manifest = within.manifest(version)
        return bool(manifest and manifest.lineage and manifest.lineage.fingerprint == current)

    withdrawn = registry.withdrawn
    rolled_back = [x for x in withdrawn.versions if made(withdrawn, x) and _is_sound(withdrawn, x)]
    refusal = workdir.runs.last_refusal()
    is_refused = bool(refusal and refusal.fingerprint == current)
    if is_served := in_service is not None and made(registry, in_service):
        reason = f"Nothing new: version {in_service}, in service, has these logs and settings."
    elif rolled_back:
        reason = f"Nothing new: these logs and settings made version {rolled_back[0]}, which was rolled back."
    elif is_refused:
        reason = "Nothing new: the gate has already refused the model of these logs and settings."
    else:
        return None
    forget_unread(workdir, sources, settings)
    prune_runs(Workdir(folder), settings.keep.runs, in_service)
    lists = Lists.read(settings)
    if is_served:
        edition = lists.drop_others(registry) or edition
    restored, unknown = lists.missing(registry)
    if (unknown or (restored and not may_index)) and not (rolled_back or is_refused):
        return None
    if restored and may_index:
        with blocking.locked_takedowns(registry) as takedowns:
            edition = blocking.enforce(registry, takedowns, restored)
    return (
        f"What is withdrawn has changed. Version {edition} follows it, with no training."
        if edition
        else reason
    )


def _is_sound(registry: Registry, version: int) -> bool:
    """A model that was rolled back for its damage is worth making again."""
    try:
        registry.verify(version)
    except InputError:
        return False
    return True
