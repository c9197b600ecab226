import json
import subprocess
import sys

import pytest
import yaml
from google.protobuf import json_format
from hypothesis import given
from hypothesis import strategies as st
from kfp.pipeline_spec import pipeline_spec_pb2 as protos
from pipeline.kubeflow.launcher import parse_spec

from topk_reinforce.pipeline import InputError, Settings, load_settings
from topk_reinforce.pipeline.kubeflow.job import Job
from topk_reinforce.pipeline.kubeflow.spec import compile_spec
from topk_reinforce.pipeline.kubeflow.text import protect, restore

COMPILE = [
    "compile",
    "gs://logs/day=*",
    "--image",
    "registry.example/topk:1",
    "--pipeline-root",
    "gs://ml/root/",
]
PODS = """
kubeflow:
  train: {cpus: 8, memory_gb: 32, gpus: 1}
  other: {cpus: 0.5}
  secrets: {AWS_ACCESS_KEY_ID: storage/accesskey}
  volumes: {topk-workdir: /work}
"""


def test_the_spec_is_the_pipeline_in_kfps_protos_with_no_caching(kubeflow, tmp_path):
    finished = kubeflow(*COMPILE, "--output", "spec.json")
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, "", "Wrote spec.json\n")
    spec, executors = parse_spec(json.loads((tmp_path / "spec.json").read_text()))
    tasks = spec.root.dag.tasks
    assert {name: set(task.dependent_tasks) for name, task in tasks.items()} == {
        "check": set(),
        "trajectory-gen": {"check"},
        "statistics-gen": {"trajectory-gen"},
        "schema-gen": {"statistics-gen"},
        "example-validator": {"statistics-gen", "schema-gen"},
        "trainer": {"trajectory-gen", "schema-gen", "example-validator"},
        "indexer": {"trajectory-gen", "trainer"},
        "evaluator": {"trajectory-gen", "example-validator", "trainer", "indexer"},
        "pusher": {"indexer", "evaluator"},
        "housekeeper": {"trajectory-gen", "pusher"},
        "outcome": {"evaluator", "pusher", "housekeeper"},
    }
    assert (spec.schema_version, spec.default_pipeline_root) == ("2.1.0", "gs://ml/root")
    for task in tasks.values():
        component = spec.components[task.component_ref.name]
        assert not task.caching_options.enable_cache
        assert executors[component.executor_label].container.image == "registry.example/topk:1"
        assert set(task.inputs.parameters) == set(component.input_definitions.parameters)
        assert task.inputs.parameters["workdir"].runtime_value.constant.string_value == "gs://ml/root/workdir"
        assert set(task.inputs.artifacts) == set(component.input_definitions.artifacts)
        for key, source in task.inputs.artifacts.items():
            producer = spec.components[tasks[source.task_output_artifact.producer_task].component_ref.name]
            made = producer.output_definitions.artifacts[source.task_output_artifact.output_artifact_key]
            assert made.artifact_type == component.input_definitions.artifacts[key].artifact_type
            assert made.artifact_type.schema_title.startswith("system.")


def test_pods_get_their_resources_secrets_and_volumes(kubeflow, tmp_path):
    (tmp_path / "topk.yaml").write_text(PODS)
    finished = kubeflow(*COMPILE, "--config", "topk.yaml", "--workdir", "/work/topk", "--output", "spec.yaml")
    assert (finished.returncode, finished.stderr) == (0, "Wrote spec.yaml\n")
    pipeline, platform = yaml.safe_load_all((tmp_path / "spec.yaml").read_text())
    executors = parse_spec(pipeline)[1]
    trainer, indexer, pusher = (
        executors[f"exec-{name}"].container.resources for name in ("trainer", "indexer", "pusher")
    )
    assert (trainer.cpu_request, trainer.memory_request, trainer.memory_limit) == (8, 32, 32)
    assert (trainer.accelerator.type, trainer.accelerator.count) == ("nvidia.com/gpu", 1)
    assert (indexer.cpu_limit, indexer.memory_limit, indexer.HasField("accelerator")) == (2, 8, False)
    assert (pusher.cpu_limit, pusher.memory_limit) == (0.5, 2)
    added = json_format.ParseDict(platform, protos.PlatformSpec()).platforms["kubernetes"].deployment_spec
    assert set(added.executors) == set(executors)
    assert json_format.MessageToDict(added.executors["exec-check"]) == {
        "secretAsEnv": [
            {"secretName": "storage", "keyToEnv": [{"secretKey": "accesskey", "envVar": "AWS_ACCESS_KEY_ID"}]}
        ],
        "pvcMount": [{"constant": "topk-workdir", "mountPath": "/work"}],
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--image", "topk {{$}}"], "REGISTRY/NAME:TAG"),
        (["--set", "kubeflow.volumes={work: /work}", "--output", "spec.json"], "Write a .yaml file"),
        (["--config", "topk.yaml", "--output", "topk.yaml"], "is the config file"),
    ],
)
def test_a_bad_option_writes_nothing(kubeflow, tmp_path, options, message):
    (tmp_path / "topk.yaml").write_text(PODS)
    finished = kubeflow(*COMPILE, "--output", "spec.yaml", *options)
    assert finished.returncode == 2 and message in finished.stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"topk.yaml": PODS}


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("kubeflow.trian={cpus: 2}", "Did you mean kubeflow.train"),
        ("kubeflow.train={cpus: 0}", "kubeflow.train cannot be"),
        ("kubeflow.train={memory: 8Gi}", "takes cpus, memory_gb, gpus and gpu_type"),
        ("kubeflow.secrets={KEY: hunter2}", "SECRET/KEY"),
        ("kubeflow.env={A B: c}", "name of a variable"),
        ("kubeflow.volumes={work: relative}", "absolute path"),
    ],
)
def test_bad_pod_settings_are_explained(override, message):
    with pytest.raises(InputError, match=message):
        load_settings(overrides=[override])


@pytest.mark.parametrize(
    ("root", "workdir"),
    [
        ("s3://ml/root?region=eu-west-1", "s3://ml/root/workdir"),
        ("minio://mlpipeline/v2/", "s3://mlpipeline/v2/workdir"),
    ],
)
def test_the_workdir_is_under_the_root_at_an_address_that_the_steps_know(root, workdir):
    job = Job.of(
        ["s3://logs"], load_settings(overrides=["kubeflow.env={AWS_ENDPOINT_URL: store}"]), root, None
    )
    assert (job.pipeline_root, job.workdir, job.warnings()) == (root.rstrip("/"), workdir, [])


@pytest.mark.parametrize(
    ("logs", "root", "workdir", "message"),
    [
        ("https://example.com/logs.csv", "gs://ml", None, "LOGS cannot be"),
        ("gs://logs", "", None, "--pipeline-root cannot be"),
        ("gs://logs", "gs://", None, "gs://BUCKET"),
        ("gs://logs", "gs://ml/$(HOME)", None, "would rewrite"),
        ("gs://logs", "gs://ml", "minio://ml/work", "s3://BUCKET"),
        ("gs://logs", "gs://ml", "gs://ml/work[1]", "wildcards"),
    ],
)
def test_a_path_that_cannot_work_is_refused(logs, root, workdir, message):
    with pytest.raises(InputError, match=message):
        Job.of([logs], Settings(), root, workdir)


def test_local_paths_outside_the_volumes_are_doubted():
    settings = load_settings(overrides=["kubeflow.volumes={data: /data}"])
    logs, root = Job.of(["/data/logs", "/database"], settings, "/data/root", None).warnings()
    assert logs.startswith("/database is a local path") and "--pipeline-root" in root


@given(st.text(alphabet="$%{}[]()24é"))
def test_protected_text_has_nothing_to_expand_and_comes_back_whole(text):
    protected = protect(text)
    assert not any(mark in protected for mark in ("$", "{{", "[["))
    assert restore(protected) == text


@pytest.mark.parametrize("claim", ["logs.v2", "a" * 64])
def test_a_claim_that_cannot_name_a_volume_is_refused(claim):
    job = Job.of(
        ["gs://logs"], load_settings(overrides=[f"kubeflow.volumes={{{claim}: /logs}}"]), "gs://ml", None
    )
    with pytest.raises(InputError, match="no dot and at most 63"):
        compile_spec(job, "topk:1")


def test_a_default_workdir_in_kubeflows_own_store_is_doubted():
    root = "minio://mlpipeline/private-artifacts/team/v2/artifacts"
    expiry, endpoint = Job.of(["s3://logs"], Settings(), root, None).warnings()
    assert "--workdir s3://mlpipeline/private/team/topk" in expiry and "seaweedfs.kubeflow" in endpoint


def test_the_command_line_and_the_entry_point_load_nothing_heavy():
    script = (
        "import sys, topk_reinforce.pipeline.cli, topk_reinforce.pipeline.kubeflow.step; print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert not {"tensorflow", "tfx", "kfp", "apache_beam"} & set(loaded.split())
