"""The component that measures the exported model, decides whether it ships, and writes the report."""

from tfx.dsl.component.experimental.annotations import InputArtifact, OutputArtifact, Parameter
from tfx.dsl.component.experimental.decorators import component
from tfx.types import BaseChannel, standard_artifacts
from tfx.utils import path_utils

from ..common import storage
from ..steps.evaluate import judge_exports
from ..steps.settings import Settings
from ..steps.workdir import Workdir
from .parameters import RUN, Path, open_examples, path_text, settings_text
from .statistics import read_anomalies


@component
def _Evaluator(
    examples: InputArtifact[standard_artifacts.Examples],
    model_run: InputArtifact[standard_artifacts.ModelRun],
    model: InputArtifact[standard_artifacts.Model],
    evaluation: OutputArtifact[standard_artifacts.ModelEvaluation],
    blessing: OutputArtifact[standard_artifacts.ModelBlessing],
    anomalies: InputArtifact[standard_artifacts.ExampleAnomalies] = None,
    settings: Parameter[str] = "",
    workdir: Parameter[str] = "",
) -> None:
    corpus, chosen = open_examples(examples.uri, settings)
    exports, state = path_utils.serving_model_dir(model.uri), Workdir(workdir) if workdir else None
    verdict = judge_exports(
        corpus,
        exports,
        model_run.uri,
        chosen,
        state,
        read_anomalies(anomalies.uri) if anomalies else [],
        evaluation.uri,
        examples.get_string_custom_property(RUN),
    )
    storage.write_bytes(f"{blessing.uri}/{'BLESSED' if verdict.blessed else 'NOT_BLESSED'}", b"")
    blessing.set_int_custom_property("blessed", int(verdict.blessed))
    blessing.set_string_custom_property("current_model", model.uri)
    blessing.set_int_custom_property("current_model_id", model.id)


class Evaluator(_Evaluator):  # type: ignore[valid-type, misc]  # The decorator makes a class.
    """The gate. Its outputs are `blessing`, and `evaluation`, which holds the report.

    Args:
      examples: From a TrajectoryGen.
      model: The `exports` of an Indexer.
      model_run: From the Trainer.
      settings: In place of the TrajectoryGen's.
      workdir: The Pusher's. With one, the model is compared with the one in service.
      anomalies: From TFX's ExampleValidator, to be listed in the report.
    """

    def __init__(
        self,
        examples: BaseChannel,
        model: BaseChannel,
        model_run: BaseChannel,
        settings: Settings | None = None,
        workdir: Path | None = None,
        anomalies: BaseChannel | None = None,
    ) -> None:
        super().__init__(
            examples=examples,
            model=model,
            model_run=model_run,
            settings=settings_text(settings),
            workdir=path_text(workdir),
            **({"anomalies": anomalies} if anomalies else {}),
        )
