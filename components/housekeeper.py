"""The last component: it ends the run's record, prunes, and rewrites the status page."""

import json

from tfx.dsl.component.experimental.annotations import InputArtifact, Parameter
from tfx.dsl.component.experimental.decorators import component
from tfx.types import standard_artifacts

from ..models.data.corpus import Corpus
from ..steps.push import end_run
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
    is_pushed = pushed_model.get_int_custom_property("pushed")
    end_run(
        Workdir(workdir),
        examples.get_string_custom_property(RUN),
        Corpus(examples.uri),
        int(pushed_model.get_string_custom_property("pushed_version")) if is_pushed else None,
        json.loads(pushed_model.get_string_custom_property(SECONDS) or "{}"),
        keep_versions,
    )
