"""The first step: from logs to a corpus of trajectories."""

import logging
from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING

from ..common.errors import InputError
from ..common.stored import remove_folder
from ..evaluation.data_checks import baseline_of, find_breaks
from ..evaluation.drift import find_drift
from ..ingest.job import IngestJob
from ..ingest.logs.notes import notes_on
from ..ingest.sources import find_sources, prune_cache
from ..ingest.summary import PreviousLogs
from ..models.data.corpus import Corpus
from ..models.data.profile import Baseline
from ..models.data.vocabulary import Vocabulary
from ..serving.releases.loading import blaming_damage
from ..serving.releases.manifest import CHECKPOINT
from ..serving.releases.registry import Registry
from .provenance import Provenance, fingerprint
from .settings import StepSettings
from .workdir import Workdir

if TYPE_CHECKING:
    import apache_beam as beam

logger = logging.getLogger(__name__)


def ingest_logs(
    logs: Sequence[str],
    settings: StepSettings,
    folder: str,
    workdir: Workdir | None = None,
    pipeline: "beam.Pipeline | None" = None,
) -> Corpus:
    """With a `workdir`, only new files are read, and the logs are checked for drift."""
    cache, previous = f"{folder}/cache", None
    if workdir:
        workdir.registry.repair()
        cache, previous = workdir.cache, _previous_logs(workdir.registry)
    sources = find_sources(logs, settings.ingest, cache)
    job = IngestJob(Corpus(folder), sources, cache, settings.ingest, previous)
    corpus = job.run(pipeline)
    corpus.check_rewards()
    if workdir:
        prune_cache(cache, [source.key for source in sources])
    else:
        remove_folder(cache)
    drift = find_drift(previous.traffic, corpus.summary, settings.drift) if previous else []
    for finding in drift:
        logger.warning("The logs have drifted. %s", finding)
    baseline = _baseline(workdir.registry, settings) if workdir else None
    breaks = find_breaks(corpus.summary.profiles, baseline)
    for finding in breaks:
        logger.warning("%s", finding)
    notes = notes_on(settings.columns, corpus.summary.rewarded_share) + corpus.summary.notes
    for note in notes:
        logger.warning("%s", note)
    Provenance(
        fingerprint=fingerprint(sources, settings),
        logs=[source.file for source in sources],
        in_service=workdir.registry.in_service if workdir else None,
        drift=drift,
        notes=notes,
        files_read=sum(bool(source.unread) for source in sources),
        settings=settings.recorded(),
        breaks=breaks,
        baseline=baseline_of(corpus.summary.profiles, bool(breaks), baseline),
    ).write(Provenance.path(corpus))
    return corpus


def _baseline(registry: Registry, settings: StepSettings) -> Baseline | None:
    """Of the model in service, unless it read other columns."""
    manifest = registry.manifest(registry.in_service) if registry.in_service is not None else None
    if not manifest or not manifest.lineage:
        return None
    before, now = manifest.settings.get("columns", {}), settings.recorded()["columns"]
    is_alike = all(before.get(name) == now[name] for name in ("user", "item", "reward", "reward_values"))
    return manifest.lineage.baseline if is_alike else None


def _previous_logs(registry: Registry) -> PreviousLogs | None:
    version = registry.in_service
    if version is None or not (manifest := registry.manifest(version)) or not manifest.lineage:
        return None
    vocabulary = f"{registry.path(version)}/{CHECKPOINT}/vocabulary"
    try:
        with blaming_damage(vocabulary):
            Vocabulary.load(vocabulary)
    except InputError:
        return None  # A damaged model must not stop the run that replaces it.
    last_time = round(datetime.fromisoformat(manifest.trained_until).timestamp() * 1e6)
    return PreviousLogs(last_time, vocabulary, manifest.lineage.traffic)
