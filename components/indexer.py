"""The component that indexes the final embeddings and exports the SavedModels."""

import json

from pydantic import BaseModel
from tfx.dsl.component.experimental.annotations import InputArtifact, OutputArtifact, Parameter
from tfx.dsl.component.experimental.decorators import component
from tfx.types import standard_artifacts
from tfx.utils import path_utils

from ..evaluation.holdout import sample_queries
from ..models.checkpoint import Checkpoint
from ..models.data.corpus import Corpus
from ..models.training.loop import TrainingLog
from ..serving.export.blocklist import read_blocklist
from ..serving.export.exporter import Exporter
from ..serving.releases.base_path import copy_folder
from ..serving.releases.manifest import OPTIMIZER, Lineage
from ..serving.settings import IndexSettings, ServingSettings
from ..steps.provenance import Provenance
from ..steps.train import OPTIMIZER_STATE, TRAINING_LOG


class _Settings(BaseModel):
    seed: int
    index: IndexSettings
    serving: ServingSettings


@component
def Indexer(
    examples: InputArtifact[standard_artifacts.Examples],
    model: InputArtifact[standard_artifacts.Model],
    model_run: InputArtifact[standard_artifacts.ModelRun],
    settings: Parameter[str],
    exports: OutputArtifact[standard_artifacts.Model],
) -> None:
    chosen = _Settings.model_validate_json(settings)
    trained, exported = (path_utils.serving_model_dir(artifact.uri) for artifact in (model, exports))
    corpus, checkpoint = Corpus(examples.uri), Checkpoint.load(trained)
    provenance = Provenance.of(corpus)
    withheld = checkpoint.vocabulary.items["value"].take(corpus.catalogue().withheld).to_pylist()
    exporter = Exporter(
        checkpoint,
        chosen.serving,
        chosen.index,
        blocked=read_blocklist(chosen.serving.blocklist).union(withheld),
        seed=chosen.seed,
        trained_until=corpus.summary.last_time,
        run_settings=json.loads(settings),
        lineage=Lineage(
            fingerprint=provenance.fingerprint,
            logs=provenance.logs,
            traffic=corpus.summary.traffic,
            warm_started_from=TrainingLog.read(f"{model_run.uri}/{TRAINING_LOG}").warm_started_from,
        ),
    )
    exporter.export(sample_queries(checkpoint, corpus), exported)
    copy_folder(f"{trained}/{OPTIMIZER_STATE}", f"{exported}/scann/{OPTIMIZER}")
