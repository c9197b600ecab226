"""The last component: it ends the run's record, prunes, and rewrites the status page."""

import json

from tfx.dsl.component.experimental.annotations import InputArtifact, Parameter
from tfx.dsl.component.experimental.decorators import component
from tfx.types import standard_artifacts

from ..models.data.corpus import Corpus
from ..steps.record import record_end
from ..steps.workdir import Workdir
from .parameters import RUN, SECONDS


@component
def Housekeeper(
    examples: InputArtifact[standard_artifacts.Examples],
    pushed_model: InputArtifact[standard_artifacts.PushedModel],
    workdir: Parameter[str],
    keep_versions: Parameter[int],
) -> None:
    # Compiled Kubeflow specs fix the inputs, so the rest of the record comes from the earlier steps.
    state, is_pushed = Workdir(workdir), pushed_model.get_int_custom_property("pushed")
    record_end(
        state.runs,
        examples.get_string_custom_property(RUN) or state.runs.begin(),
        Corpus(examples.uri),
        int(pushed_model.get_string_custom_property("pushed_version")) if is_pushed else None,
        json.loads(pushed_model.get_string_custom_property(SECONDS) or "{}"),
    )
    state.tidy(keep_versions)
    state.runs.write_page()
