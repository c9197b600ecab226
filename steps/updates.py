"""Decides whether a run may update the model in service, or must train on the whole window."""

from collections.abc import Sequence

from ..ingest.selection import UpdateTerms
from ..ingest.sources import Source
from ..ingest.summary import PreviousLogs
from ..models.data.corpus import CorpusSummary
from ..serving.releases.manifest import Lineage
from .provenance import fingerprint
from .removals import read_ledger
from .settings import Settings
from .workdir import Workdir

# An update places a new item less well than a full retrain does, so new items bring that one sooner.
NOVELTY_WEIGHT = 4.0
SHAPE_THE_TRAINING = (
    "seed",
    "columns",
    "logs",
    "feedback",
    "users",
    "trajectories",
    "split",
    "window",
    "model",
    "loss",
    "training",
)


def update_terms(
    workdir: Workdir, previous: PreviousLogs | None, sources: Sequence[Source], settings: Settings
) -> UpdateTerms | str:
    """Or else why the run is a full one. Ingestion has the last word, as only it sees how much is new."""
    version = workdir.registry.in_service
    manifest = workdir.registry.manifest(version) if version else None
    if not (previous and previous.is_continued and manifest and manifest.lineage):
        return "Training starts cold."
    lineage, now = manifest.lineage, settings.recorded()
    ledger = read_ledger(workdir)
    if lineage.updated_share is None or not ledger or (version or 0) <= ledger.begun_after:
        return "The model in service was not made by a run of this release."
    if changed := [name for name in SHAPE_THE_TRAINING if manifest.settings.get(name) != now[name]]:
        return f"The settings of `{changed[0]}` have changed."
    if not settings.training.full_after or settings.split.by == "time":
        return "Updates need a split by user, and training.full_after above 0."
    if lineage.fingerprint == fingerprint(sources, settings):
        return "The logs and settings are those of the model in service."
    if workdir.runs.refusals():
        return "The gate refused the last model."
    if _is_rewritten(lineage, sources):
        return "A log file was rewritten."
    new_files = {source.file.path for source in sources} - {file.path for file in lineage.logs}
    allowance = settings.training.full_after - lineage.updated_share
    return UpdateTerms(previous.last_time, frozenset(new_files), allowance)


def updated_share(summary: CorpusSummary, terms: UpdateTerms | None, settings: Settings) -> float:
    """How much has changed since the last full retrain, with this run."""
    if not terms or not summary.is_update:
        return 0.0
    novelty = summary.recent.unknown_items / summary.recent.impressions if summary.recent else 0.0
    return settings.training.full_after - terms.allowance + summary.scope.new_share + NOVELTY_WEIGHT * novelty


def _is_rewritten(lineage: Lineage, sources: Sequence[Source]) -> bool:
    """Its old rows may have gained rewards. Files may grow, as a slate log does."""
    before = {file.path: file for file in lineage.logs}
    return any(
        (old := before.get(each.file.path)) and old != each.file and each.file.size <= old.size
        for each in sources
    )
