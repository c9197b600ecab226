"""The component that indexes the final embeddings and exports the SavedModels."""

from tfx.dsl.component.experimental.annotations import InputArtifact, OutputArtifact, Parameter
from tfx.dsl.component.experimental.decorators import component
from tfx.types import BaseChannel, standard_artifacts
from tfx.utils import path_utils

from ..common import storage
from ..serving.releases.manifest import WARMUP
from ..steps.index import export_model
from ..steps.settings import Settings
from .parameters import open_examples, settings_text


@component
def _Indexer(
    examples: InputArtifact[standard_artifacts.Examples],
    model: InputArtifact[standard_artifacts.Model],
    model_run: InputArtifact[standard_artifacts.ModelRun],
    exports: OutputArtifact[standard_artifacts.Model],
    settings: Parameter[str] = "",
) -> None:
    corpus, chosen = open_examples(examples.uri, settings)
    trained, exported = (path_utils.serving_model_dir(artifact.uri) for artifact in (model, exports))
    with storage.local_output(exported) as folder:
        export_model(corpus, trained, model_run.uri, chosen, folder)
        # TFX's own components look for a SavedModel at the top.
        storage.copy_folder(f"{folder}/portable", folder, link=True, skip=_extra_assets(f"{folder}/portable"))


def _extra_assets(export: str) -> set[str]:
    return {name for name in storage.walk(export) if name.startswith("assets.extra/") and name != WARMUP}


class Indexer(_Indexer):  # type: ignore[valid-type, misc]  # The decorator makes a class.
    """Builds both indexes. Its output, `exports`, has the SavedModels `portable` and `scann`.

    To TFX's own components, such as BulkInferrer, the output is the portable one.

    Args:
      examples: From a TrajectoryGen.
      model: From a Trainer.
      model_run: From the same Trainer.
      settings: In place of the TrajectoryGen's.
    """

    def __init__(
        self,
        examples: BaseChannel,
        model: BaseChannel,
        model_run: BaseChannel,
        settings: Settings | None = None,
    ) -> None:
        super().__init__(
            examples=examples, model=model, model_run=model_run, settings=settings_text(settings)
        )
