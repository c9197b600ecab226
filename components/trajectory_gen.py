"""The component that turns impression logs into a standard Examples artifact."""

import json
import logging
from datetime import datetime

import apache_beam as beam
from tfx.dsl.component.experimental.annotations import BeamComponentParameter, OutputArtifact, Parameter
from tfx.dsl.component.experimental.decorators import component
from tfx.types import artifact_utils, standard_artifacts

from ..common.errors import InputError
from ..evaluation.drift import find_drift
from ..evaluation.settings import DriftSettings
from ..ingest.job import IngestJob
from ..ingest.logs.notes import notes_on
from ..ingest.settings import IngestSettings
from ..ingest.sources import find_sources, prune_cache
from ..ingest.summary import PreviousLogs
from ..ingest.trajectories.splits import SPLITS
from ..models.data.corpus import Corpus
from ..models.data.vocabulary import Vocabulary
from ..serving.releases.loading import blaming_damage
from ..serving.releases.manifest import CHECKPOINT
from ..serving.releases.registry import Registry
from ..steps.provenance import Provenance, fingerprint
from ..steps.workdir import Workdir

logger = logging.getLogger(__name__)


class _Settings(IngestSettings):
    drift: DriftSettings


@component(use_beam=True)
def TrajectoryGen(
    logs: Parameter[str],
    workdir: Parameter[str],
    settings: Parameter[str],
    examples: OutputArtifact[standard_artifacts.Examples],
    beam_pipeline: BeamComponentParameter[beam.Pipeline] = None,
) -> None:
    """`logs` is a JSON list of files, folders and globs, and `settings` the run's settings as JSON."""
    chosen, workspace = _Settings.model_validate_json(settings), Workdir(workdir)
    registry = workspace.registry
    registry.repair()
    sources = find_sources(json.loads(logs), chosen, workspace.cache)
    previous = _previous_logs(registry)
    corpus = IngestJob(Corpus(examples.uri), sources, workspace.cache, chosen, previous).run(beam_pipeline)
    corpus.check_rewards()
    prune_cache(workspace.cache, [source.key for source in sources])

    drift = find_drift(previous.traffic, corpus.summary, chosen.drift) if previous else []
    for finding in drift:
        logger.warning("The logs have drifted. %s", finding)
    all_rewarded = all(split.rewarded == split.impressions for split in corpus.summary.splits.values())
    notes = notes_on(chosen.columns, all_rewarded)
    for note in notes:
        logger.warning("%s", note)
    Provenance(
        fingerprint=fingerprint(sources, settings),
        logs=[source.file for source in sources],
        in_service=registry.in_service,
        drift=drift,
        notes=notes,
    ).write(Provenance.path(corpus))
    # TFX's statistics cannot describe a split with no records.
    filled = [split for split in SPLITS if corpus.summary.splits[split].records]
    examples.split_names = artifact_utils.encode_split_names(filled)
    examples.set_string_custom_property("payload_format", "FORMAT_TF_EXAMPLE")
    examples.set_string_custom_property("file_format", "tfrecords_gzip")
    examples.set_int_custom_property("files_read", sum(bool(source.unread) for source in sources))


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
