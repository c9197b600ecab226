"""What can be checked of deploy/ without Docker or a cluster."""

from importlib.metadata import version
from pathlib import Path

import pytest
import yaml

from topk_reinforce.serving.client.client import ROWS_AT_ONCE

DEPLOY = Path(__file__).parents[3] / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]["topk"]
OBJECTS = {item["kind"]: item for item in yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())}
(CONTAINER,) = OBJECTS["Deployment"]["spec"]["template"]["spec"]["containers"]


@pytest.mark.tfx
def test_both_run_the_image_that_matches_our_tensorflow_on_the_portable_export():
    assert COMPOSE["image"] == CONTAINER["image"] == f"tensorflow/serving:{version('tensorflow-serving-api')}"
    assert COMPOSE["command"] == CONTAINER["args"]
    bind, mount = COMPOSE["volumes"][0], CONTAINER["volumeMounts"][0]
    assert bind["source"].endswith("/serving/portable") and mount["subPath"] == "serving/portable"
    assert bind["target"] == mount["mountPath"]
    assert {"--model_name=topk", f"--model_base_path={bind['target']}"} <= set(CONTAINER["args"])


def test_a_load_that_fails_holds_up_no_later_version_and_is_still_tried_for_five_minutes():
    flags = dict(flag.removeprefix("--").split("=") for flag in CONTAINER["args"])
    pause = int(flags["load_retry_interval_micros"]) / 1e6
    assert int(flags["num_load_threads"]) >= 2 and pause <= 5
    assert pause * int(flags["max_num_load_retries"]) >= 300


def test_neither_is_open_to_the_world():
    assert all(port.startswith("127.0.0.1:") for port in COMPOSE["ports"])
    assert OBJECTS["Service"]["spec"]["type"] == "ClusterIP"


def test_both_have_the_same_monitoring_config():
    text = (DEPLOY / "monitoring.config").read_text()
    assert OBJECTS["ConfigMap"]["data"]["monitoring.config"] == text


def test_the_readiness_path_is_answered_by_our_server_too(server):
    assert server.get(CONTAINER["readinessProbe"]["httpGet"]["path"]).status == 200


@pytest.mark.tfx
def test_the_worker_image_has_the_entry_point_of_our_beam():
    stages = (DEPLOY.parent / "Dockerfile").read_text().split("\nFROM ")
    (worker,) = (stage for stage in stages if stage.startswith("python:3.11-slim-bookworm AS beam-worker"))
    assert f"--from=apache/beam_python3.11_sdk:{version('apache-beam')} " in worker
    assert 'ENTRYPOINT ["/opt/apache/beam/boot"]' in worker and worker != stages[-1]


def test_the_batching_config_fits_the_client_and_never_pads():
    lines = (DEPLOY / "batching.config").read_text().splitlines()
    assert {f"max_batch_size {{ value: {ROWS_AT_ONCE} }}", "pad_variable_length_inputs: false"} <= set(lines)
