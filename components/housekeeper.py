"""The last component: it records the verdict for the next run, and prunes."""

from pydantic import BaseModel
from tfx.dsl.component.experimental.annotations import InputArtifact, Parameter
from tfx.dsl.component.experimental.decorators import component
from tfx.types import standard_artifacts

from ..models.data.corpus import Corpus
from ..serving.settings import KeepSettings
from ..steps.provenance import Provenance
from ..steps.workdir import LastRun, Workdir


class _Settings(BaseModel):
    keep: KeepSettings


@component
def Housekeeper(
    examples: InputArtifact[standard_artifacts.Examples],
    pushed_model: InputArtifact[standard_artifacts.PushedModel],
    workdir: Parameter[str],
    settings: Parameter[str],
) -> None:
    workspace = Workdir(workdir)
    LastRun(
        fingerprint=Provenance.of(Corpus(examples.uri)).fingerprint,
        pushed=bool(pushed_model.get_int_custom_property("pushed")),
        in_service=workspace.registry.in_service,
    ).write(workspace.last_run_path)
    workspace.tidy(_Settings.model_validate_json(settings).keep.versions)
