"""`submit` and `schedule`, with the real kfp client and a stand-in for the API server on loopback."""

import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import urlsplit

import pytest
from pipeline.kubeflow.launcher import parse_spec

from topk_reinforce.pipeline import InputError
from topk_reinforce.pipeline.kubeflow.cron import kubeflow_cron

JOB = ["gs://logs", "--image", "topk:1", "--pipeline-root", "gs://ml/root"]
IDS = {"experiments": "experiment_id", "runs": "run_id", "recurringruns": "recurring_run_id"}


class Api(BaseHTTPRequestHandler):
    def do_GET(self):
        if kind := self._kind():
            listed = {"recurringRuns" if kind == "recurringruns" else kind: self.server.made.get(kind)}
            self._answer(200, {"multi_user": False} if kind == "healthz" else listed)

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if kind := self._kind():
            made = self.server.made[kind]
            made.append({**body, IDS[kind]: f"{kind}-{len(made)}"})
            if kind == "recurringruns":
                made[-1]["status"] = f"{body['mode']}D"
            self._answer(200, made[-1])

    def log_message(self, *_):
        pass

    def _kind(self):
        kind = urlsplit(self.path).path.removeprefix("/apis/v2beta1/")
        if self.headers["Authorization"] != self.server.authorization:
            return self._answer(401, {"code": 16, "message": "User identity is empty"})
        return kind if kind in (*IDS, "healthz") else self._answer(404, {})

    def _answer(self, status, content):
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(content).encode())


@pytest.fixture
def api():
    with HTTPServer(("127.0.0.1", 0), Api) as server:
        server.made, server.authorization = {kind: [] for kind in IDS}, None
        server.host = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield server
        server.shutdown()


def test_submit_starts_one_uncached_run_under_the_root(kubeflow, api):
    finished = kubeflow("submit", *JOB, "--host", api.host)
    assert (finished.stdout, finished.stderr) == (f"{api.host}/#/runs/details/runs-0\n", "")
    (run,) = api.made["runs"]
    assert (run["experiment_id"], run["runtime_config"]["pipeline_root"]) == ("experiments-0", "gs://ml/root")
    tasks = parse_spec(run["pipeline_spec"])[0].root.dag.tasks
    assert "trainer" in tasks and not any(task.caching_options.enable_cache for task in tasks.values())


def test_submit_passes_on_who_the_user_is_and_what_the_pods_need(kubeflow, api, tmp_path):
    api.authorization = "Bearer made-up"
    (tmp_path / "token").write_text("made-up\n")
    user = ["--token-file", "token", "--namespace", "team", "--service-account", "trainer"]
    finished = kubeflow("submit", *JOB, "--host", api.host, *user, "--set", "kubeflow.volumes={work: /work}")
    assert finished.returncode == 0, finished.stderr
    (experiment,), (run,) = api.made["experiments"], api.made["runs"]
    assert (experiment["namespace"], run["service_account"]) == ("team", "trainer")
    pods = run["pipeline_spec"]["platform_spec"]["platforms"]["kubernetes"]["deploymentSpec"]["executors"]
    assert pods["exec-trainer"]["pvcMount"] == [{"constant": "work", "mountPath": "/work"}]


def test_a_schedule_runs_one_at_a_time_and_is_not_made_twice(kubeflow, api):
    command = ["schedule", *JOB, "--host", api.host, "--cron", "30 * * * *"]
    finished = kubeflow(*command)
    assert (finished.stdout, finished.stderr) == (f"{api.host}/#/recurringrun/details/recurringruns-0\n", "")
    (schedule,) = api.made["recurringruns"]
    assert schedule["trigger"] == {"cron_schedule": {"cron": "0 30 * * * *"}}
    assert (int(schedule["max_concurrency"]), schedule["no_catchup"], schedule["mode"]) == (1, True, "ENABLE")
    assert schedule["runtime_config"]["pipeline_root"] == "gs://ml/root"
    tasks = parse_spec(schedule["pipeline_spec"])[0].root.dag.tasks
    assert "trainer" in tasks and not any(task.caching_options.enable_cache for task in tasks.values())

    again = kubeflow(*command)
    assert again.returncode == 2 and "enabled already" in again.stderr and "recurringruns-0" in again.stderr
    schedule["status"] = "DISABLED"
    assert kubeflow(*command).returncode == 0
    assert (len(api.made["recurringruns"]), len(api.made["experiments"])) == (2, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [([], "health check"), (["--namespace", "team"], "answered 401: User identity is empty")],
)
def test_a_server_that_refuses_is_explained(kubeflow, api, options, message):
    api.authorization = "Bearer made-up"
    finished = kubeflow("submit", *JOB, "--host", api.host, *options)
    assert finished.returncode == 2 and "Traceback" not in finished.stderr
    assert message in finished.stderr and "--token-file" in finished.stderr


def test_a_server_that_is_not_there_is_explained(kubeflow):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        host = f"http://127.0.0.1:{deaf.getsockname()[1]}"
        finished = kubeflow("submit", *JOB, "--host", host)
    assert finished.returncode == 2 and finished.stderr.startswith(f"Error: Cannot reach {host}")


def test_there_is_no_default_host(kubeflow):
    finished = kubeflow("submit", *JOB)
    assert finished.returncode == 2 and "Missing option '--host'" in finished.stderr


def test_an_empty_host_is_refused_before_a_client_exists():
    from topk_reinforce.pipeline.kubeflow.client import Cluster

    with pytest.raises(InputError, match="--host cannot be"):
        Cluster("")


@pytest.mark.parametrize(
    ("schedule", "sent"),
    [
        ("0 * * * *", "0 0 * * * *"),
        (" */15 9-17 1,15 jan-JUN mon-fri", "0 */15 9-17 1,15 jan-JUN mon-fri"),
        ("30 0 9 ? * 2-6", "30 0 9 ? * 2-6"),
        ("@hourly", "@hourly"),
    ],
)
def test_a_crontab_schedule_gains_kubeflows_seconds(schedule, sent):
    assert kubeflow_cron(schedule) == sent


@pytest.mark.parametrize(
    ("schedule", "message"),
    [
        ("hourly", "five fields"),
        ("60 * * * *", "minute"),
        ("*/0 * * * *", "minute"),
        ("0 17-9 * * *", "hour"),
        ("0 0 * * 7", "day of the week, which runs from 0 to 6"),
    ],
)
def test_a_bad_schedule_names_its_field(schedule, message):
    with pytest.raises(InputError, match=message):
        kubeflow_cron(schedule)
