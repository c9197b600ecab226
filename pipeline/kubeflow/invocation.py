"""What the launcher hands a step, and what it takes back: ExecutorInput and ExecutorOutput as JSON."""

import argparse
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .job import Job
from .text import protect, restore

# Linux allows an argument 128 KiB, and a list of log files has no bound.
MAX_PROPERTY_LENGTH = 8000


@dataclass(frozen=True)
class Slot:
    """An input or an output. The launcher gives inputs no type."""

    name: str
    uri: str
    path: str
    """The folder in the pod that the launcher fills before the step, or uploads after it."""
    metadata: dict[str, Any]


@dataclass(frozen=True)
class Invocation:
    task: str
    job: Job
    inputs: dict[str, Slot]
    outputs: dict[str, Slot]
    reply_path: Path

    @classmethod
    def parse(cls, arguments: Sequence[str]) -> "Invocation":
        parser = argparse.ArgumentParser(description="One step of a spec from `topk kubeflow compile`.")
        parser.add_argument("task")
        parser.add_argument("--executor-input", required=True, type=json.loads)
        for side in ("--input", "--output"):
            parser.add_argument(side, nargs=2, action="append", default=[], metavar=("KEY", "PATH"))
        given = parser.parse_args(arguments)
        inputs, outputs = given.executor_input["inputs"], given.executor_input["outputs"]
        return cls(
            given.task,
            Job.from_parameters(inputs.get("parameterValues", {})),
            # The launcher adds outputs of its own, so the command line says which are the step's.
            {key: _slot(inputs["artifacts"][key], path) for key, path in given.input},
            {key: _slot(outputs["artifacts"][key], path) for key, path in given.output},
            Path(outputs["outputFile"]),
        )

    def reply(self, parameters: Mapping[str, str], metadata: Mapping[str, Mapping[str, Any]]) -> None:
        """`metadata` is by output. It returns to later steps on their command lines."""
        artifacts = {}
        for key, values in metadata.items():
            slot = self.outputs[key]
            safe = {name: _fit(value) if isinstance(value, str) else value for name, value in values.items()}
            artifacts[key] = {"artifacts": [{"name": slot.name, "uri": slot.uri, "metadata": safe}]}
        self.reply_path.parent.mkdir(parents=True, exist_ok=True)
        self.reply_path.write_text(json.dumps({"parameterValues": parameters, "artifacts": artifacts}))


def _fit(text: str) -> str:
    safe = protect(text)
    return (
        safe if len(safe) <= MAX_PROPERTY_LENGTH else "Too long to record here. See the version's manifest."
    )


def _slot(listed: Mapping[str, Any], path: str) -> Slot:
    (artifact,) = listed["artifacts"]
    uri = artifact["uri"]
    metadata = {
        name: restore(value) if isinstance(value, str) else value
        for name, value in artifact.get("metadata", {}).items()
    }
    return Slot(artifact.get("name", ""), uri, path if "://" in uri else uri, metadata)
