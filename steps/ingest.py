"""The first step: from logs to a corpus of trajectories."""

import logging
from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING

from ..common import storage
from ..common.errors import InputError
from ..evaluation.data_checks import baseline_of, find_breaks
from ..evaluation.drift import find_drift
from ..ingest.job import IngestJob
from ..ingest.logs.notes import notes_on
from ..ingest.settings import runs_elsewhere
from ..ingest.sources import Source, find_sources, prune_cache
from ..ingest.summary import PreviousLogs
from ..models.data.corpus import Corpus, Scope
from ..models.data.profile import Baseline, Profile
from ..models.data.vocabulary import Vocabulary
from ..serving.releases.loading import blaming_damage
from ..serving.releases.manifest import CHECKPOINT, MANIFEST, Manifest
from ..serving.releases.registry import Registry
from .privacy import keep_workdir_private
from .provenance import Provenance, fingerprint
from .record import record_logs
from .removals import compare_logs
from .settings import Settings
from .takedowns import withdraw_first
from .train import Origin, load_warm_start
from .updates import update_terms, updated_share
from .workdir import Workdir

if TYPE_CHECKING:
    import apache_beam as beam

logger = logging.getLogger(__name__)


def start_run(
    logs: Sequence[str],
    settings: Settings,
    folder: str,
    workdir: Workdir | None,
    pipeline: "beam.Pipeline | None" = None,
    origin: Origin | None = None,
) -> str:
    """Puts the takedowns in force, and writes the corpus to `folder`. Returns the id of the run's record."""
    # A pipeline of the user's own has its own root, and has not opened the workdir.
    storage.make_private_folder(folder)
    if workdir is None:
        ingest_logs(logs, settings, folder, None, pipeline, origin)
        return ""
    keep_workdir_private(workdir.folder)
    run, staging = workdir.runs.begin(), folder
    withdraw_first(workdir.registry, settings)
    runner = pipeline.options.get_all_options().get("runner") if pipeline else None
    needs_bucket = storage.is_remote(workdir.folder) and not storage.is_remote(folder)
    if needs_bucket and runs_elsewhere([f"--runner={runner or ''}"]):
        staging = f"{workdir.scratch}/ingest"  # The workers cannot see this disk.
        storage.remove(staging)
    ingest_logs(logs, settings, staging, workdir, pipeline, origin)
    if staging != folder:
        storage.copy_folder(staging, folder)
    record_logs(workdir.runs, run, Corpus(folder))
    return run


def ingest_logs(
    logs: Sequence[str],
    settings: Settings,
    folder: str,
    workdir: Workdir | None = None,
    pipeline: "beam.Pipeline | None" = None,
    origin: Origin | None = None,
) -> Corpus:
    """With a `workdir`, only new files are read, and the logs are checked for drift.

    `origin` is the model that training will start from, if that is not the workdir's.
    """
    cache = f"{folder}/cache"
    if workdir:
        workdir.registry.repair()
        cache, origin = workdir.cache, Origin.of(workdir, workdir.registry.in_service)
    sources, previous = find_sources(logs, settings, cache), _previous_logs(origin, settings)
    terms = update_terms(workdir, previous, sources, settings) if workdir else ""
    update = None if isinstance(terms, str) else terms
    comparison = compare_logs(workdir, sources, settings) if workdir else None
    job = IngestJob(Corpus(folder), sources, cache, settings, previous, update=update, comparison=comparison)
    corpus = job.run(pipeline)
    if workdir:
        prune_cache(cache, [source.key for source in sources])
    else:
        storage.remove(cache)
    corpus.check_rewards()
    scope = corpus.summary.scope
    if scope.forgets:
        logger.warning("%s", scope.why)
    elif isinstance(terms, str):
        scope = Scope(why=terms)
    drift = find_drift(previous.traffic, corpus.summary, settings.drift) if previous and workdir else []
    for finding in drift:
        logger.warning("The logs have drifted. %s", finding)
    baseline = _baseline(workdir.registry, settings, sources, scope) if workdir else None
    breaks = find_breaks(corpus.summary.profiles, baseline)
    for finding in breaks:
        logger.warning("%s", finding)
    notes = notes_on(settings.columns, corpus.summary.rewarded_share) + corpus.summary.notes
    for note in notes:
        logger.warning("%s", note)
    Provenance(
        scope=scope,
        updated_share=updated_share(corpus.summary, update, settings) if workdir else None,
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


def _baseline(
    registry: Registry, settings: Settings, sources: Sequence[Source], scope: Scope
) -> Baseline | None:
    """Of the model in service, unless it read other columns."""
    manifest = registry.manifest(registry.in_service) if registry.in_service is not None else None
    if not manifest or not manifest.lineage:
        return None
    before, now = manifest.settings.get("columns", {}), settings.recorded()["columns"]
    is_alike = all(before.get(name) == now[name] for name in ("user", "item", "reward", "reward_values"))
    baseline, known = (
        manifest.lineage.baseline if is_alike else None,
        {file.digest for file in manifest.lineage.logs},
    )
    # What is left may rightly differ from what was removed, but new files must still look like the old.
    if baseline and scope.forgets and all(source.file.digest in known for source in sources):
        return baseline.model_copy(update={"whole": Profile(), "latest": Profile()})
    return baseline


def _previous_logs(origin: Origin | None, settings: Settings) -> PreviousLogs | None:
    if origin is None:
        return None
    vocabulary = f"{origin.folder}/{CHECKPOINT}/vocabulary"
    try:
        with blaming_damage(vocabulary):
            manifest = Manifest.read(f"{origin.folder}/{MANIFEST}")
            Vocabulary.load(vocabulary)
    except InputError:
        return None  # A damaged model must not stop the run that replaces it.
    if not manifest.lineage:
        return None
    last_time = round(datetime.fromisoformat(manifest.trained_until).timestamp() * 1e6)
    is_continued = load_warm_start(origin, settings, warn=False) is not None
    return PreviousLogs(last_time, vocabulary, manifest.lineage.traffic, is_continued)
