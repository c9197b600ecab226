"""The component that measures the exported model, decides whether it ships, and writes the report."""

import tensorflow as tf
from pydantic import BaseModel
from tfx.dsl.component.experimental.annotations import InputArtifact, OutputArtifact, Parameter
from tfx.dsl.component.experimental.decorators import component
from tfx.types import standard_artifacts
from tfx.utils import path_utils

from ..evaluation.gate import Gate
from ..evaluation.report.page import render_report
from ..evaluation.results import REPORT, VERDICT
from ..evaluation.settings import EvaluationSettings
from ..models.data.corpus import Corpus
from ..models.training.loop import TrainingLog
from ..serving.settings import IndexSettings
from ..steps.provenance import Provenance
from ..steps.train import TRAINING_LOG
from .statistics import read_anomalies


class _Settings(BaseModel):
    evaluation: EvaluationSettings
    index: IndexSettings


@component
def Evaluator(
    examples: InputArtifact[standard_artifacts.Examples],
    anomalies: InputArtifact[standard_artifacts.ExampleAnomalies],
    model_run: InputArtifact[standard_artifacts.ModelRun],
    model: InputArtifact[standard_artifacts.Model],
    serving_folder: Parameter[str],
    settings: Parameter[str],
    evaluation: OutputArtifact[standard_artifacts.ModelEvaluation],
    blessing: OutputArtifact[standard_artifacts.ModelBlessing],
) -> None:
    chosen, corpus = _Settings.model_validate_json(settings), Corpus(examples.uri)
    gate = Gate(corpus, chosen.evaluation, chosen.index.recall)
    verdict = gate.judge(path_utils.serving_model_dir(model.uri), serving_folder)
    verdict.write(f"{evaluation.uri}/{VERDICT}")
    training = TrainingLog.read(f"{model_run.uri}/{TRAINING_LOG}")
    provenance = Provenance.of(corpus)
    oddities = [*provenance.drift, *provenance.notes, *read_anomalies(anomalies.uri)]
    with tf.io.gfile.GFile(f"{evaluation.uri}/{REPORT}", "w") as file:
        file.write(render_report(verdict.evaluation, corpus.summary, verdict, training, oddities))
    with tf.io.gfile.GFile(f"{blessing.uri}/{'BLESSED' if verdict.blessed else 'NOT_BLESSED'}", "w") as file:
        file.write("")
    blessing.set_int_custom_property("blessed", int(verdict.blessed))
    blessing.set_string_custom_property("current_model", model.uri)
    blessing.set_int_custom_property("current_model_id", model.id)
