"""Runs a compiled spec the way that the open-source driver and launcher do.

It follows backend/src/v2 of kubeflow/pipelines, at 2.0.5 (`is_old`) and at 2.17. A folder stands for the
bucket. As on a cluster, a step sees only the copies in its own pod, which is deleted when the step ends.
"""

import graphlib
import itertools
import os
import re
import shutil
import subprocess
import sys
import uuid
from pathlib import Path

import boto3
import forks
import yaml
from google.protobuf import json_format
from kfp.pipeline_spec import pipeline_spec_pb2 as protos


def parse_spec(tree):
    """The spec and its executors. Like the server, it refuses an unknown field."""
    spec = json_format.ParseDict(tree, protos.PipelineSpec())
    return spec, json_format.ParseDict(tree["deploymentSpec"], protos.PipelineDeploymentConfig()).executors


def expand_variables(argument):
    """What Kubernetes does to a container's arguments. The launcher's pod defines KFP_POD_NAME."""
    return re.sub(r"\$\$|\$\(KFP_POD_NAME\)", lambda match: "$" if match[0] == "$$" else "pod", argument)


def environment():
    """As in the image: `python` is the one with the package, and nothing has chosen a Keras."""
    inherited = {name: value for name, value in os.environ.items() if name != "TF_USE_LEGACY_KERAS"}
    return {**inherited, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


class Run:
    ids = itertools.count(1)

    def __init__(self, spec_path, folder, is_old=False, executed=()):
        """The tasks in `executed` start a new interpreter, and the others are forked."""
        self.spec, self.executors = parse_spec(next(yaml.safe_load_all(spec_path.read_text())))
        self.folder, self.is_old, self.executed = folder, is_old, executed
        self.root = f"{self.spec.default_pipeline_root}/topk/{uuid.uuid4()}"
        self.finished, self.artifacts, self.parameters = {}, {}, {}
        tasks = self.spec.root.dag.tasks
        waits = {name: task.dependent_tasks for name, task in tasks.items()}
        for name in graphlib.TopologicalSorter(waits).static_order():
            if all(self.statuses.get(other) == 0 for other in waits[name]):
                self._drive(name, tasks[name])

    @property
    def statuses(self):
        return {name: process.returncode for name, process in self.finished.items()}

    @property
    def errors(self):
        return "\n".join(process.stderr[-5000:] for process in self.finished.values() if process.returncode)

    def stored(self, uri):
        """A plain path stays as it is, here and in the pod: it is on a disk that they share."""
        return self.folder / "bucket" / uri.removeprefix("minio://")

    def _drive(self, name, task):
        component, given = self.spec.components[task.component_ref.name], protos.ExecutorInput()
        for key, source in task.inputs.parameters.items():
            producer = source.task_output_parameter
            given.inputs.parameter_values[key].CopyFrom(
                self.parameters[producer.producer_task, producer.output_parameter_key]
                if producer.producer_task
                else source.runtime_value.constant
            )
        for key, source in task.inputs.artifacts.items():
            producer = source.task_output_artifact
            artifact = self.artifacts[producer.producer_task, producer.output_artifact_key]
            given.inputs.artifacts[key].artifacts.append(artifact)
        if condition := task.trigger_policy.condition:
            key, wanted = re.fullmatch(r"inputs\.parameter_values\['(\w+)'\] == '(\w+)'", condition).groups()
            if given.inputs.parameter_values[key].string_value != wanted:
                return
        pod = self.folder / "pod"
        base = f"{self.root}/{name}" if self.is_old else f"{self.root}/{name}/{uuid.uuid4()}"
        for key, output in component.output_definitions.artifacts.items():
            given.outputs.artifacts[key].artifacts.add(
                name="" if self.is_old else key, uri=f"{base}/{key}", type=output.artifact_type
            )
        if not self.is_old:
            logs = given.outputs.artifacts["executor-logs"].artifacts.add(uri=f"{base}/executor-logs-0")
            logs.type.schema_title = "system.Artifact"
        for key in component.output_definitions.parameters:
            given.outputs.parameters[key].output_file = f"{pod}/tmp/kfp/outputs/{key}"
        reply_folder = pod / "tmp/kfp_outputs" if self.is_old else self._local(base)
        given.outputs.output_file = f"{reply_folder}/output_metadata.json"
        pod.mkdir(parents=True)
        self._launch(name, self.executors[component.executor_label].container, given, pod)
        shutil.rmtree(pod)

    def _launch(self, name, container, given, pod):
        given = json_format.Parse(expand_variables(json_format.MessageToJson(given)), protos.ExecutorInput())
        placeholders = {"{{$}}": json_format.MessageToJson(given, indent=None)}
        for side in ("inputs", "outputs"):
            for key, listed in getattr(given, side).artifacts.items():
                uri = listed.artifacts[0].uri
                placeholders["{{$.%s.artifacts['%s'].path}}" % (side, key)] = str(self._local(uri))  # noqa: UP031
                self._local(uri).parent.mkdir(parents=True, exist_ok=True)
                if side == "inputs":
                    self._download(uri)
        for key, value in given.inputs.parameter_values.items():
            placeholders["{{$.inputs.parameters['%s']}}" % key] = value.string_value  # noqa: UP031
        command = [expand_variables(argument) for argument in (*container.command, *container.args)]
        for placeholder, text in placeholders.items():
            command = [argument.replace(placeholder, text) for argument in command]
        self.finished[name] = (
            subprocess.run(command, cwd=pod, env=environment(), capture_output=True, text=True, timeout=600)
            if name in self.executed
            else forks.run(command, cwd=pod)
        )
        if self.statuses[name] == 0:
            self._publish(name, given.outputs)

    def _publish(self, name, outputs):
        reply = protos.ExecutorOutput()
        if os.path.exists(outputs.output_file):
            with open(outputs.output_file) as file:
                json_format.Parse(file.read(), reply)
        for key in outputs.parameters:
            assert key in reply.parameter_values
            self.parameters[name, key] = reply.parameter_values[key]
        for key, listed in outputs.artifacts.items():
            # It comes back from ML Metadata with a number for its name, and with no type.
            recorded = protos.RuntimeArtifact(name=str(next(self.ids)), uri=listed.artifacts[0].uri)
            recorded.metadata["display_name"] = key
            for told in reply.artifacts[key].artifacts[:1]:
                recorded.uri = told.uri or recorded.uri
                recorded.metadata.MergeFrom(told.metadata)
            self._upload(recorded.uri)
            self.artifacts[name, key] = recorded

    def _download(self, uri):
        _copy_files(self.stored(uri), self._local(uri))

    def _upload(self, uri):
        _copy_files(self._local(uri), self.stored(uri))

    def _local(self, uri):
        return self.folder / "pod/minio" / uri.removeprefix("minio://")


class RunOnS3(Run):
    """Its minio:// is the real server of the environment, reached with a client that is not the product's."""

    def _download(self, uri):
        bucket, _, prefix = uri.removeprefix("minio://").partition("/")
        for each in boto3.resource("s3").Bucket(bucket).objects.filter(Prefix=prefix):
            assert not each.key.endswith("/"), "the launcher would fail on a folder's marker"
            path = self._local(f"minio://{bucket}/{each.key}")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(each.get()["Body"].read())

    def _upload(self, uri):
        client, source = boto3.client("s3"), self._local(uri)
        for path in filter(os.path.isfile, (source, *source.rglob("*"))):
            bucket, _, key = str(path.relative_to(self._local(""))).partition("/")
            client.put_object(Bucket=bucket, Key=key, Body=path.read_bytes())


def _copy_files(source, destination):
    """A bucket has no folders, so an empty one is lost."""
    for path in (source, *source.rglob("*")):
        if path.is_file() and source != destination:
            copy = destination / path.relative_to(source)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)
