"""The last component: it records the verdict for the next run, and prunes."""

from tfx.dsl.component.experimental.annotations import InputArtifact, Parameter
from tfx.dsl.component.experimental.decorators import component
from tfx.types import standard_artifacts

from ..models.data.corpus import Corpus
from ..steps.provenance import Provenance
from ..steps.workdir import Workdir


@component
def Housekeeper(
    examples: InputArtifact[standard_artifacts.Examples],
    pushed_model: InputArtifact[standard_artifacts.PushedModel],
    workdir: Parameter[str],
    keep_versions: Parameter[int],
) -> None:
    folder, fingerprint = Workdir(workdir), Provenance.of(Corpus(examples.uri)).fingerprint
    folder.record_run(fingerprint, bool(pushed_model.get_int_custom_property("pushed")))
    folder.tidy(keep_versions)
