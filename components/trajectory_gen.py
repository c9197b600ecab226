"""The component that turns impression logs into a standard Examples artifact."""

import json

import apache_beam as beam
from tfx.dsl.component.experimental.annotations import BeamComponentParameter, OutputArtifact, Parameter
from tfx.dsl.component.experimental.decorators import component
from tfx.types import artifact_utils, standard_artifacts

from ..models.training import check_rewards
from .ingest.job import IngestJob, IngestSettings
from .ingest.splits import SPLITS


@component(use_beam=True)
def TrajectoryGen(
    logs: Parameter[str],
    settings: Parameter[str],
    examples: OutputArtifact[standard_artifacts.Examples],
    beam_pipeline: BeamComponentParameter[beam.Pipeline] = None,
) -> None:
    """`logs` is a JSON list of files, folders and globs, and `settings` the run's settings as JSON."""
    job = IngestJob(examples.uri, IngestSettings.model_validate_json(settings))
    corpus = job.run(beam_pipeline, json.loads(logs))
    check_rewards(corpus)
    # TFX's statistics cannot describe a split with no records.
    filled = [split for split in SPLITS if corpus.summary.splits[split].records]
    examples.split_names = artifact_utils.encode_split_names(filled)
    examples.set_string_custom_property("payload_format", "FORMAT_TF_EXAMPLE")
    examples.set_string_custom_property("file_format", "tfrecords_gzip")
