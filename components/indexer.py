"""The component that indexes the final embeddings and exports the SavedModels."""

import json

from pydantic import BaseModel
from tfx.dsl.component.experimental.annotations import InputArtifact, OutputArtifact, Parameter
from tfx.dsl.component.experimental.decorators import component
from tfx.types import standard_artifacts
from tfx.utils import path_utils

from ..evaluation.holdout import sample_queries
from ..models.checkpoint import Checkpoint
from ..models.corpus import Corpus
from ..serving.blocklist import read_blocklist
from ..serving.export import Exporter
from ..serving.settings import IndexSettings, ServingSettings


class _Settings(BaseModel):
    seed: int
    index: IndexSettings
    serving: ServingSettings


@component
def Indexer(
    examples: InputArtifact[standard_artifacts.Examples],
    model: InputArtifact[standard_artifacts.Model],
    settings: Parameter[str],
    exports: OutputArtifact[standard_artifacts.Model],
) -> None:
    chosen = _Settings.model_validate_json(settings)
    corpus, checkpoint = Corpus(examples.uri), Checkpoint.load(path_utils.serving_model_dir(model.uri))
    exporter = Exporter(
        checkpoint,
        chosen.serving,
        chosen.index,
        blocked=read_blocklist(chosen.serving.blocklist),
        seed=chosen.seed,
        trained_until=corpus.summary.last_time,
        run_settings=json.loads(settings),
    )
    exporter.export(sample_queries(checkpoint, corpus), path_utils.serving_model_dir(exports.uri))
