"""Compiles the pipeline into a spec with one container for each node.

TFX's own compiler writes artifact types and an entry point that only Vertex AI can run. This one keeps to
fields that every Kubeflow Pipelines 2 knows, since a server refuses a spec with one that it does not.
"""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import yaml

from ...common.errors import InputError
from ...steps.kubeflow_settings import KubeflowSettings, Resources
from . import step
from .job import Job

Tree = dict[str, Any]
MAX_VOLUME_NAME = 63
ENTRY_POINT = "topk_reinforce.pipeline.kubeflow.step"
# Vertex AI accepts only the types that it has registered. A step takes TFX's from the pipeline instead.
_TITLES = {"Examples": "system.Dataset", "Model": "system.Model", "HTML": "system.HTML"}


@dataclass(frozen=True)
class _Task:
    name: str
    after: list[str] = field(default_factory=list)
    inputs: dict[str, tuple[str, str]] = field(default_factory=dict)
    """The task and the output that each comes from."""
    outputs: dict[str, str] = field(default_factory=dict)
    """The type of each."""


@dataclass(frozen=True)
class Spec:
    pipeline: Tree
    platform: Tree | None
    """Secrets and volumes, which Kubeflow reads from a second document."""

    def to_yaml(self) -> str:
        return yaml.safe_dump_all(filter(None, (self.pipeline, self.platform)), sort_keys=False)

    def to_json(self) -> str:
        if self.platform:
            raise InputError(
                "JSON has no place for kubeflow.secrets or kubeflow.volumes. Write a .yaml file."
            )
        return json.dumps(self.pipeline, indent=2) + "\n"


def _check_image(image: str) -> None:
    if not re.fullmatch(r"\w[-\w./:@]*", image, re.ASCII):
        raise InputError(f"--image cannot be {image!r}. Write it as REGISTRY/NAME:TAG.")


def compile_spec(job: Job, image: str) -> Spec:
    _check_image(image)
    pipeline, pods = job.pipeline(), job.settings.kubeflow
    tasks = {task.name: task for task in _tasks(pipeline.components)}
    executors = {
        f"exec-{_slug(name)}": {"container": _container(task, image, pods.resources(name))}
        for name, task in tasks.items()
    }
    parameters = job.to_parameters()
    tree = {
        "schemaVersion": "2.1.0",
        "sdkVersion": f"kfp-{version('kfp')}",
        "pipelineInfo": {"name": pipeline.pipeline_info.pipeline_name},
        "defaultPipelineRoot": job.pipeline_root,
        "root": {"dag": {"tasks": {_slug(name): _call(task, parameters) for name, task in tasks.items()}}},
        "components": {
            f"comp-{_slug(name)}": _component(task, tasks, parameters) for name, task in tasks.items()
        },
        "deploymentSpec": {"executors": executors},
    }
    return Spec(tree, _platform(pods, executors))


def _tasks(nodes: list[Any]) -> list[_Task]:
    """The nodes, between a task that may skip them all and one that says how they ended."""
    tasks = [_Task(step.CHECK)]
    for node in nodes:
        inputs = {
            key: (source.producer_component_id, source.output_key) for key, source in node.inputs.items()
        }
        outputs = {key: channel.type_name for key, channel in node.outputs.items()}
        if "ModelEvaluation" in outputs.values():
            outputs[step.REPORT] = "HTML"
        after = sorted(upstream.id for upstream in node.upstream_nodes)
        tasks.append(_Task(node.id, after or [step.CHECK], inputs, outputs))
    sources = {kind: (task.name, key) for task in tasks for key, kind in task.outputs.items()}
    inputs = {"evaluation": sources["ModelEvaluation"], "pushed_model": sources["PushedModel"]}
    last = {node.id for node in nodes if not node.downstream_nodes}
    return [*tasks, _Task(step.RESULT, sorted(last | {name for name, _ in inputs.values()}), inputs)]


def _call(task: _Task, parameters: Mapping[str, str]) -> Tree:
    values: Tree = {name: {"runtimeValue": {"constant": text}} for name, text in parameters.items()}
    call: Tree = {
        "taskInfo": {"name": _slug(task.name)},
        "componentRef": {"name": f"comp-{_slug(task.name)}"},
        # The cache keys on the paths of the logs, so it would miss new rows.
        "cachingOptions": {"enableCache": False},
        "dependentTasks": [_slug(name) for name in task.after],
        "inputs": {
            "parameters": values,
            "artifacts": {
                key: {"taskOutputArtifact": {"producerTask": _slug(name), "outputArtifactKey": output}}
                for key, (name, output) in task.inputs.items()
            },
        },
    }
    if step.CHECK in task.after:
        # Whatever waits for a skipped task is skipped too, and the run succeeds.
        source = {"producerTask": _slug(step.CHECK), "outputParameterKey": step.HAS_NEW_INPUT}
        values[step.HAS_NEW_INPUT] = {"taskOutputParameter": source}
        call["triggerPolicy"] = {"condition": f"inputs.parameter_values['{step.HAS_NEW_INPUT}'] == 'yes'"}
    return call


def _component(task: _Task, tasks: Mapping[str, _Task], parameters: Iterable[str]) -> Tree:
    def texts(names: Iterable[str]) -> Tree:
        return {name: {"parameterType": "STRING"} for name in names}

    def artifact(kind: str) -> Tree:
        return {
            "artifactType": {"schemaTitle": _TITLES.get(kind, "system.Artifact"), "schemaVersion": "0.0.1"}
        }

    return {
        "executorLabel": f"exec-{_slug(task.name)}",
        "inputDefinitions": {
            "parameters": texts(
                [*parameters, step.HAS_NEW_INPUT] if step.CHECK in task.after else parameters
            ),
            "artifacts": {
                key: artifact(tasks[name].outputs[output]) for key, (name, output) in task.inputs.items()
            },
        },
        "outputDefinitions": {
            "parameters": texts([step.HAS_NEW_INPUT] if task.name == step.CHECK else []),
            "artifacts": {key: artifact(kind) for key, kind in task.outputs.items()},
        },
    }


def _container(task: _Task, image: str, resources: Resources) -> Tree:
    arguments = [task.name, "--executor-input", "{{$}}"]
    for side, keys in (("input", task.inputs), ("output", task.outputs)):
        for key in keys:
            arguments += [f"--{side}", key, "{{$." + f"{side}s.artifacts['{key}'].path" + "}}"]
    # Servers before 2.4 ignore the fields that replace these, and later ones read both.
    limits: Tree = {
        "cpuRequest": resources.cpus,
        "cpuLimit": resources.cpus,
        "memoryRequest": resources.memory_gb,
        "memoryLimit": resources.memory_gb,
    }
    if resources.gpus:
        limits["accelerator"] = {"type": resources.gpu_type, "count": str(resources.gpus)}
    return {
        "image": image,
        "command": ["python", "-m", ENTRY_POINT],
        "args": arguments,
        "resources": limits,
    }


def _platform(pods: KubeflowSettings, executors: Iterable[str]) -> Tree | None:
    def additions() -> Tree:
        secrets = [(variable, *source.split("/")) for variable, source in pods.secrets.items()]
        return {
            "secretAsEnv": [
                {"secretName": name, "keyToEnv": [{"secretKey": key, "envVar": variable}]}
                for variable, name, key in secrets
            ],
            "pvcMount": [{"constant": claim, "mountPath": path} for claim, path in pods.volumes.items()],
        }

    for claim in pods.volumes:
        if "." in claim or len(claim) > MAX_VOLUME_NAME:
            raise InputError(
                f"kubeflow.volumes cannot have the claim {claim}. Kubeflow names a pod's volume after it, "
                f"and that name may have no dot and at most {MAX_VOLUME_NAME} characters. Use another."
            )
    if not pods.secrets and not pods.volumes:
        return None
    deployment = {"executors": {label: additions() for label in executors}}
    return {"platforms": {"kubernetes": {"deploymentSpec": deployment}}}


def _slug(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "-", name).lower()
