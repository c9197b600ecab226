import contextlib
import csv
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from examples import assert_same_slate, items_of
from tensorflow_serving.apis import predict_pb2, prediction_service_pb2_grpc

from topk_reinforce import Client, Event, InputError
from topk_reinforce.serving.predictor import Predictor
from topk_reinforce.serving.releases.loading import ServedModel


@pytest.fixture
def client(server):
    with Client(server.grpc_address, timeout=60) as opened:
        yield opened


def rows_in(folder):
    return [row for path in folder.glob("*.csv") for row in csv.DictReader(path.open(newline=""))]


def test_the_client_gives_the_slates_of_the_library(client, exports):
    library = Predictor(ServedModel.load(str(exports / "scann")))
    events = [Event("é中", 1000, {"tab": "home"}), Event("7", 90_000, reward=-1), Event("b", reward=0)]
    histories = [events, [], ["007", "stranger"]] * 50
    for options in [
        {},
        {"k": 6, "context": {"tab": "search"}, "exclude": ["NA"], "include_seen": True},
        {"greedy": True, "include": ["a", "7", "two\nlines"]},
        {"include": []},
    ]:
        ours, expected = (each.recommend(histories, seed=3, **options) for each in (client, library))
        for pair in zip(ours, expected, strict=True):
            assert_same_slate(*pair)
        assert {slate.version for slate in ours} == {5} and len({slate.request_id for slate in ours}) == 150
    assert client.recommend([]) == []


def test_ids_mean_what_they_do_in_a_log(server, tmp_path):
    histories, users = pd.Series([[7.0], [" a"]], index=[1, 0]), pd.Series([41, None], index=[1, 0])
    with Client(server.grpc_address, timeout=60, slate_log=tmp_path) as client:
        options = {"k": np.int64(3), "include": np.array([7.0, "a", b"b"], object), "exclude": iter(["b "])}
        slates = client.recommend(histories, users=users, request_id=np.int64(5), **options)
    assert list(map(items_of, slates)) == [["a"], ["7"]]
    assert [(row["request_id"], row["user_id"]) for row in rows_in(tmp_path)] == [("5", "41"), ("5#1", "")]


def test_it_writes_the_slate_log_that_the_server_would(server, client, tmp_path):
    users = [f"é{number}" for number in range(70)]
    client.recommend([["a"]] * 70, seed=1, users=users, request_id="page-1")
    of_server = [row for row in rows_in(server.slate_log) if row["request_id"].startswith("page-1")]
    with Client(server.grpc_address, timeout=60, slate_log=tmp_path) as logging:
        slates = logging.recommend([["a"]] * 70, seed=1, users=users, request_id="page-1")
    ours = rows_in(tmp_path)
    assert [row | {"timestamp": 0} for row in ours] == [row | {"timestamp": 0} for row in of_server]
    assert [(row["request_id"], row["user_id"], row["item_id"]) for row in ours] == [
        (slate.request_id, user, item.replace("=1+1", "'=1+1"))
        for slate, user in zip(slates, users, strict=True)
        for item in items_of(slate)
    ]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"require": ["shop=1"]}, "has no filters. It was given: shop=1$"),
        ({"context": {"page": "x"}}, "It has: tab"),
        ({"include": ["a"] * 10_001}, "include is over the limit"),
        ({"k": 1001}, "k is over the limit"),
        ({"users": ["a", "b"]}, "one id for each history"),
        ({"request_id": "a\nb"}, "request_id must be"),
    ],
)
def test_a_bad_request_says_why(client, options, reason):
    with pytest.raises(InputError, match=reason):
        client.recommend([["a"]], **options)


def test_concurrent_requests_get_their_own_slates_and_refusals(client):
    def ask(number):
        options = {"require": ["shop=1"]} if number % 10 == 0 else {"k": 1 + number % 7, "seed": number}
        with contextlib.suppress(InputError):
            return items_of(client.recommend([["a", "b", "7"][: number % 4]], **options)[0])

    with ThreadPoolExecutor(24) as threads:
        together = list(threads.map(ask, range(120)))
    assert together == list(map(ask, range(120))) and together.count(None) == 12


class Flaky(prediction_service_pb2_grpc.PredictionServiceServicer):
    """Answers as TF Serving can, in `tensor_content`, once its faults have run out."""

    def __init__(self, faults):
        self.faults, self.calls, self.ended = faults, 0, threading.Event()

    def Predict(self, request, context):
        self.calls += 1
        if self.calls <= len(self.faults):
            if not (code := self.faults[self.calls - 1]):
                self.ended.wait(60)
            context.abort(code, 'Serving signature key "examples" not found.')
        outputs = {"items": [["a", "b"]], "scores": [[2.0, 1.0]], "propensities": [[1.0, 0.5]]}
        tensors = {name: tf.make_tensor_proto(tf.constant(x).numpy()) for name, x in outputs.items()}
        return predict_pb2.PredictResponse(model_spec={"version": {"value": 9}}, outputs=tensors)


@pytest.mark.parametrize(
    ("faults", "timeout", "error", "calls"),
    [
        ([grpc.StatusCode.UNAVAILABLE] * 2, 60, None, 3),
        ([grpc.StatusCode.UNAVAILABLE] * 3, 60, ConnectionError, 3),
        ([grpc.StatusCode.INTERNAL], 60, ConnectionError, 1),
        ([grpc.StatusCode.FAILED_PRECONDITION], 60, InputError, 1),
        ([None], 0.5, TimeoutError, 1),
    ],
)
def test_only_passing_faults_are_retried_and_only_answers_logged(tmp_path, faults, timeout, error, calls):
    flaky, server = Flaky(faults), grpc.server(ThreadPoolExecutor(2))
    prediction_service_pb2_grpc.add_PredictionServiceServicer_to_server(flaky, server)
    address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    server.start()
    try:
        with (
            Client(address, timeout=timeout, retries=2, slate_log=tmp_path) as client,
            pytest.raises(error) if error else contextlib.nullcontext(),
        ):
            assert client.recommend([[]]) == [[("a", 2, 1), ("b", 1, 0.5)]]
    finally:
        flaky.ended.set()
        server.stop(0)
    assert flaky.calls <= calls if error is TimeoutError else flaky.calls == calls
    assert [row["model_version"] for row in rows_in(tmp_path)] == ([] if error else ["9", "9"])


def test_an_address_without_a_server_is_an_error():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(ConnectionError, match="gRPC port"):
            Client(f"127.0.0.1:{unused.getsockname()[1]}", retries=1, timeout=60).recommend([[]])
    with pytest.raises(InputError, match="gRPC host and port"):
        Client("http://127.0.0.1:8501")


def test_it_imports_no_tensorflow(server, tmp_path):
    program = """
import sys
from topk_reinforce import Client, Event
assert len(Client(sys.argv[1], timeout=60, slate_log=sys.argv[2]).recommend([[Event("a")]])[0]) == 4
assert not [name for name in sys.modules if name.startswith(("tensorflow", "tf_keras", "pandas", "pyarrow"))]
"""
    subprocess.run([sys.executable, "-c", program, server.grpc_address, tmp_path], check=True)
