"""Loads `topk serve` on loopback while its versions change, and counts the requests that fail.

    python benchmarks/serving_load.py MODEL [--requests 10000] [--clients 4]

MODEL is a workdir, a base path or a version. It is copied, and not changed. Clients never retry.
"""

import argparse
import csv
import http.client
import json
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import grpc
import tensorflow as tf
from tensorflow_serving.apis import predict_pb2, prediction_service_pb2_grpc

from topk_reinforce.common.storage import copy_folder
from topk_reinforce.serving.releases.base_path import find_version, reveal, stage

TOPK = str(Path(sys.executable).with_name("topk"))
DEADLINE_SECONDS = 600
REQUEST_SECONDS = 30
Client = Callable[[], list[str]]


def rest_client(address: str) -> Client:
    connection = http.client.HTTPConnection(address, timeout=REQUEST_SECONDS)

    def ask() -> list[str]:
        connection.request("POST", "/v1/models/topk:predict", b'{"instances": [[""]]}')
        return json.load(connection.getresponse())["predictions"][0]["items"]

    return ask


def grpc_client(address: str) -> Client:
    channel = grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0), ("grpc.enable_retries", 0)])
    stub = prediction_service_pb2_grpc.PredictionServiceStub(channel)
    request = predict_pb2.PredictRequest(
        model_spec={"name": "topk"}, inputs={"history": tf.make_tensor_proto([[""]])}
    )
    return lambda: [
        item.decode() for item in stub.Predict(request, REQUEST_SECONDS).outputs["items"].string_val
    ]


def version_state(address: str, version: int) -> str | None:
    connection = http.client.HTTPConnection(address, timeout=REQUEST_SECONDS)
    connection.request("GET", f"/v1/models/topk/versions/{version}")
    return json.load(connection.getresponse()).get("model_version_status", [{}])[0].get("state")


def keep_asking(ask: Client, size: int, outcomes: list[str], done: threading.Event) -> None:
    while not done.is_set():
        try:
            outcomes.append("ok" if len(set(ask()) - {""}) == size else "wrong slate")
        except Exception as error:
            outcomes.append(type(error).__name__)


def run_load(model: str, scratch: Path, requests: int, clients: int) -> dict[str, object]:
    """The load goes on until every change has taken effect, so it may send more than `requests`."""
    source, base, corrupt = find_version(model), str(scratch / "base"), scratch / "corrupt"
    stage(source, base)
    reveal(base, 1)
    copy_folder(source, str(corrupt))
    weights = next(corrupt.glob("variables/*.data-*"))
    weights.write_bytes(weights.read_bytes()[: weights.stat().st_size // 2])
    outcomes: list[str] = []
    done, deadline = threading.Event(), time.monotonic() + DEADLINE_SECONDS

    def wait_until(condition: Callable[[], bool]) -> None:
        while not condition():
            if time.monotonic() > deadline:
                raise TimeoutError(f"The load did not end in {DEADLINE_SECONDS} s: {Counter(outcomes)}")
            time.sleep(0.05)

    command = [TOPK, "serve", base, "--rest-port=0", "--grpc-port=0", f"--slate-log={scratch}/slates"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout
            rest, rpc = server.stdout.readline().split("/")[2], server.stdout.readline().split()[1]
            size = len(set(rest_client(rest)()) - {""})
            asks = [grpc_client(rpc) if number % 2 else rest_client(rest) for number in range(clients)]
            threads = [threading.Thread(target=keep_asking, args=(ask, size, outcomes, done)) for ask in asks]
            for thread in threads:
                thread.start()
            wait_until(lambda: len(outcomes) >= requests / 4)
            stage(source, base)
            reveal(base, 2)
            wait_until(lambda: version_state(rest, 2) == "AVAILABLE" and len(outcomes) >= requests / 2)
            stage(str(corrupt), base)
            reveal(base, 3)
            wait_until(lambda: version_state(rest, 3) == "END")
            at_least = max(requests, len(outcomes) + requests / 4)
            wait_until(lambda: len(outcomes) >= at_least)
            done.set()
            for thread in threads:
                thread.join()
        finally:
            done.set()
            server.terminate()

    slates: Counter[str] = Counter()
    for path in scratch.glob("slates/*.csv"):
        with path.open(newline="", encoding="utf-8") as file:
            slates.update(row["model_version"] for row in csv.DictReader(file) if row["rank"] == "1")
    return {
        "requests": len(outcomes) + 1,  # With the one that found the slate's size.
        "failures": dict(Counter(outcome for outcome in outcomes if outcome != "ok")),
        "logged_slates_by_version": dict(slates),
        "exit_status": server.returncode,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("--requests", type=int, default=10_000)
    parser.add_argument("--clients", type=int, default=4, help="Half use REST, and half gRPC.")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        result = run_load(options.model, Path(scratch), options.requests, options.clients)
    print(json.dumps(result, indent=2))
    sys.exit(1 if result["failures"] or result["exit_status"] else 0)


if __name__ == "__main__":
    main()
