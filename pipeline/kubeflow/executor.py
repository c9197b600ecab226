"""Runs one node's TFX executor on the artifacts that the launcher describes."""

import json
import tempfile
import time
import uuid
from collections.abc import Mapping
from typing import Any

import apache_beam as beam
from tfx.dsl.components.base.base_beam_executor import BaseBeamExecutor
from tfx.orchestration.portable.outputs_utils import tag_output_artifacts_with_version
from tfx.types import Artifact

from ...common import storage
from ...common.errors import InputError
from ...components.parameters import SECONDS
from ...ingest.settings import runs_elsewhere
from ..runners.stepwise import STEPS
from .invocation import Slot
from .job import REBUILD, Job, direct_uri


def execute(
    job: Job, name: str, inputs: Mapping[str, Slot], outputs: Mapping[str, Slot]
) -> dict[str, dict[str, Any]]:
    """Returns the properties of each output."""
    node = next((node for node in job.pipeline().components if node.id == name), None)
    if node is None or set(node.inputs) != set(inputs) or set(node.outputs) != set(outputs):
        raise InputError(f"This image's pipeline has no step like the spec's {name}. {REBUILD}")
    beam_args = list(getattr(node.executor_spec, "beam_pipeline_args", []))
    # Workers on other machines cannot see the pod's folders, so they use the bucket itself.
    is_remote = runs_elsewhere(beam_args)

    def artifacts(channels: Mapping[str, Any], slots: Mapping[str, Slot]) -> dict[str, list[Artifact]]:
        return {
            key: [_artifact(channels[key].type(), slot, direct_uri(slot.uri) if is_remote else slot.path)]
            for key, slot in slots.items()
        }

    given, made = artifacts(node.inputs, inputs), artifacts(node.outputs, outputs)
    for (artifact,) in made.values():
        storage.make_folder(artifact.uri)
    with tempfile.TemporaryDirectory() as scratch:
        context = BaseBeamExecutor.Context(
            tmp_dir=scratch,
            unique_id=uuid.uuid4().hex,
            # Given the options themselves, TFX would build a package of itself for the workers.
            make_beam_pipeline_fn=lambda: beam.Pipeline(argv=beam_args),
        )
        properties = {key: value for key, value in node.exec_properties.items() if value is not None}
        started = time.monotonic()
        node.executor_spec.executor_class(context).Do(given, made, properties)
    seconds = _seconds_so_far(inputs, STEPS[name], time.monotonic() - started)
    for (artifact,) in made.values():
        artifact.set_string_custom_property(SECONDS, json.dumps(seconds))
    tag_output_artifacts_with_version(made)
    return {key: _properties(artifact) for key, (artifact,) in made.items()}


def _seconds_so_far(inputs: Mapping[str, Slot], step: str, spent: float) -> dict[str, float]:
    """No process sees the whole run, so each node hands the times on to the next."""
    seconds: dict[str, float] = {}
    for slot in inputs.values():
        for name, time_taken in json.loads(slot.metadata.get(SECONDS, "{}")).items():
            seconds[name] = max(time_taken, seconds.get(name, 0))
    seconds[step] = round(seconds.get(step, 0) + spent, 2)
    return {name: seconds[name] for name in STEPS.values() if name in seconds}


def _artifact(artifact: Artifact, slot: Slot, uri: str) -> Artifact:
    artifact.uri = uri
    number = slot.name.rpartition("/")[2]
    if number.isdecimal() and int(number) < 2**53:  # A larger one would not survive as a double.
        artifact.id = int(number)
    for name, value in slot.metadata.items():
        # The launcher makes every number a double.
        value = int(value) if isinstance(value, float) and value.is_integer() else value
        if name in artifact.artifact_type.properties:
            setattr(artifact, name, value)
        elif isinstance(value, str):
            artifact.set_string_custom_property(name, value)
        elif isinstance(value, int):
            artifact.set_int_custom_property(name, value)
        elif isinstance(value, float):
            artifact.set_float_custom_property(name, value)
    return artifact


def _properties(artifact: Artifact) -> dict[str, Any]:
    stored = artifact.mlmd_artifact
    return {
        name: getattr(value, kind)
        for name, value in (*stored.custom_properties.items(), *stored.properties.items())
        if (kind := value.WhichOneof("value")) in ("string_value", "int_value", "double_value")
    }
