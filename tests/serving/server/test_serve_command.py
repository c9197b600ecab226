import json
import queue
import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import tensorflow as tf
from support import topk
from tensorflow_serving.apis.predict_pb2 import PredictRequest, PredictResponse


@pytest.mark.parametrize("flag", ["--rest-port", "--grpc-port"])
def test_a_port_that_another_server_holds_exits_2(server, exports, flag):
    address = server.rest_address if flag == "--rest-port" else server.grpc_address
    ports = {"--rest-port": 0, "--grpc-port": 0, flag: address.split(":")[1]}
    finished = topk("serve", exports, *(f"{name}={port}" for name, port in ports.items()))
    assert (finished.returncode, finished.stdout) == (2, "")
    assert f"Cannot listen on {address}" in finished.stderr and flag in finished.stderr


def test_an_unusable_model_exits_2(tmp_path):
    (tmp_path / "1").mkdir()
    finished = topk("serve", tmp_path, "--rest-port=0", "--grpc-port=0")
    assert (finished.returncode, finished.stdout) == (2, "")
    cause = f"{tmp_path}/1 has no saved_model.pb."
    assert finished.stderr.endswith(f"Error: No version of {tmp_path} can be served. {cause}\n")


def test_help_imports_nothing_slow():
    program = "import sys, topk_reinforce.pipeline.cli.app; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"tensorflow", "grpc", "aiohttp", "numpy"}.intersection(modules)


def test_sigterm_drains_and_the_terminal_stays_quiet(exports, start_server, tmp_path):
    server = start_server(exports / "portable", tmp_path)
    assert re.fullmatch(
        r"REST http://127\.0\.0\.1:\d+/v1/models/topk\ngRPC 127\.0\.0\.1:\d+\n", "".join(server.announced)
    )

    def is_closed():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", int(server.rest_address.split(":")[1]))) != 0

    request = PredictRequest(model_spec={"name": "topk"}, inputs={"history": tf.make_tensor_proto([["a"]])})
    body, late_messages = b'{"instances": [["a"]]}', queue.SimpleQueue()
    with server.connect() as connection:
        # One request of each protocol has begun, and finishes only after the signal.
        connection.request("POST", "/v1/models/topk:predict", body[:5], {"Content-Length": len(body)})
        predict = server.channel.stream_unary("/tensorflow.serving.PredictionService/Predict")
        call = predict.future(iter(late_messages.get, None), timeout=60)
        server.predictions.Predict(request)
        server.process.terminate()
        server.wait_until(is_closed)
        connection.send(body[5:])
        late_messages.put(request.SerializeToString())
        late_messages.put(None)
        assert len(json.load(connection.getresponse())["predictions"][0]["items"]) == 4
    assert len(PredictResponse.FromString(call.result()).outputs["items"].string_val) == 4

    output, errors = server.process.communicate(timeout=60)
    assert (server.process.returncode, output) == (0, "")
    assert [line.split(" ", 1)[1] for line in errors.splitlines()] == [
        f"Serving version 1 from {exports}/portable",
        "Stopping once the requests in flight are answered.",
    ]


def test_no_request_fails_across_a_swap_and_a_corrupt_version(exports, tmp_path):
    run_load = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks/serving_load.py"))["run_load"]
    result = run_load(str(exports / "scann"), tmp_path, requests=200, clients=2)
    assert (result["failures"], result["exit_status"]) == ({}, 0)
    assert set(result["logged_slates_by_version"]) == {"1", "2"}
    assert sum(result["logged_slates_by_version"].values()) == result["requests"] >= 200


def test_the_server_works_without_the_pipeline():
    sources = Path(__file__).parents[3].glob("serving/server/*.py")
    imports = [
        line for path in sources for line in re.findall(r"^\s*(?:from|import) (\S+)", path.read_text(), re.M)
    ]
    assert imports and not [
        name for name in imports if re.match(r"\.*(tfx|apache_beam|pipeline|components)", name)
    ]
