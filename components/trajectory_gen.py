"""The component that turns impression logs into a standard Examples artifact."""

import json
import os
from collections.abc import Sequence

import apache_beam as beam
from apache_beam.options.pipeline_options import StandardOptions
from tfx.dsl.component.experimental.annotations import BeamComponentParameter, OutputArtifact, Parameter
from tfx.dsl.component.experimental.decorators import component
from tfx.types import artifact_utils, standard_artifacts

from ..ingest.trajectories.splits import SPLITS
from ..models.data.corpus import Corpus
from ..steps.ingest import start_run
from ..steps.provenance import Provenance
from ..steps.settings import Settings
from ..steps.workdir import Workdir
from .parameters import RUN, Path, path_text, settings_text


@component(use_beam=True)
def _TrajectoryGen(
    logs: Parameter[str],
    settings: Parameter[str],
    examples: OutputArtifact[standard_artifacts.Examples],
    workdir: Parameter[str] = "",
    beam_pipeline: BeamComponentParameter[beam.Pipeline] = None,
) -> None:
    run = start_run(
        json.loads(logs),
        Settings.model_validate_json(settings),
        examples.uri,
        Workdir(workdir) if workdir else None,
        # Beam's default runner would download a binary.
        beam_pipeline if beam_pipeline.options.view_as(StandardOptions).runner else None,
    )
    corpus = Corpus(examples.uri)
    if run:
        examples.set_string_custom_property(RUN, run)
    # TFX's statistics cannot describe a split with no records.
    filled = [split for split in SPLITS if corpus.summary.splits[split].records]
    examples.split_names = artifact_utils.encode_split_names(filled)
    examples.set_string_custom_property("payload_format", "FORMAT_TF_EXAMPLE")
    examples.set_string_custom_property("file_format", "tfrecords_gzip")
    examples.set_int_custom_property("files_read", Provenance.of(corpus).files_read)


class TrajectoryGen(_TrajectoryGen):  # type: ignore[valid-type, misc]  # The decorator makes a class.
    """Reads impression logs. Its output is `examples`, and the later components inherit its settings.

    Args:
      logs: Files, folders or globs.
      settings: The run's settings.
      workdir: A folder that outlives the run. With one, its versions lose what the blocklist and the
        catalogue withdraw, only new files are parsed, and drift is reported.
    """

    def __init__(
        self, logs: Path | Sequence[Path], settings: Settings | None = None, workdir: Path | None = None
    ) -> None:
        paths = [logs] if isinstance(logs, str | os.PathLike) else logs
        super().__init__(
            logs=json.dumps(list(map(path_text, paths))),
            settings=settings_text(settings or Settings()),
            workdir=path_text(workdir),
        )
        if settings and settings.beam.args:
            self.with_beam_pipeline_args(settings.beam.with_runner)
