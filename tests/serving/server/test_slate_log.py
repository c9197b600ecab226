import csv
import json
import resource
from datetime import datetime, timezone

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from tensorflow_serving.apis.predict_pb2 import PredictRequest

from topk_reinforce.common.errors import InputError
from topk_reinforce.serving.server.slate_log import SlateLog

ONE_ROW = {"instances": [["a"]]}


def logged(folder, *request_ids):
    rows = []
    for path in folder.glob("*.csv"):
        with path.open(newline="", encoding="utf-8") as file:
            rows += [row for row in csv.DictReader(file) if row["request_id"] in request_ids]
    return rows


def ask(server, body, request_id):
    return server.predict(body, headers={"X-Request-Id": request_id})


def test_each_served_item_has_a_row_and_each_row_of_a_batch_an_id(server, seeded):
    before = datetime.now(timezone.utc)
    response = ask(server, {"signature_name": "recommend", "inputs": seeded.columns}, 'a,"b"')
    assert response.headers["X-Request-Id"] == 'a,"b"'
    rows = logged(server.slate_log, 'a,"b"', 'a,"b"#1')
    cells = [[item.replace("=1+1", "'=1+1") for item in slate] for slate in seeded.items]
    assert [
        (row["request_id"], row["rank"], row["item_id"], np.float32(row["propensity"])) for row in rows
    ] == [
        (request_id, str(place + 1), cells[slate][place], seeded.outputs["propensities"][slate, place])
        for slate, (request_id, k) in enumerate([('a,"b"', 5), ('a,"b"#1', 3)])
        for place in range(k)
    ]
    assert [(row["model_version"], row["format_version"]) for row in rows] == [("5", "4")] * len(rows)
    assert before <= pd.Timestamp(rows[0]["timestamp"]) <= datetime.now(timezone.utc)


def test_ids_are_generated_and_returned_over_both_protocols(server):
    ids = [server.predict(ONE_ROW).headers["X-Request-Id"] for _ in range(2)]
    inputs = {"history": tf.make_tensor_proto([["a"]])}
    request = PredictRequest(model_spec={"name": "topk"}, inputs=inputs, output_filter=["scores"])
    for metadata in ([], [("x-request-id", "mine")]):
        _, call = server.predictions.Predict.with_call(request, metadata=metadata)
        ids.append(dict(call.initial_metadata())["x-request-id"])
    assert len(set(ids)) == 4 and ids[-1] == "mine"
    assert [len(logged(server.slate_log, request_id)) for request_id in ids] == [4] * 4


@pytest.mark.parametrize("is_new_file", [False, True])
def test_a_full_disk_loses_whole_slates_and_no_request(server, is_new_file):
    server.predict(ONE_ROW)
    path = max(server.slate_log.glob("*.csv"))
    if is_new_file:
        path.unlink()
    content = b"" if is_new_file else path.read_bytes()
    lost = server.metric("topk_slate_log_lost_rows_total")
    # Like a full disk, a limit on file size takes the start of a write and refuses the rest.
    limits = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (len(content) + 100, limits[1]))
    try:
        assert [server.predict(ONE_ROW).status for _ in range(2)] == [200, 200]
    finally:
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, limits)
    assert not path.exists() if is_new_file else path.read_bytes() == content
    assert server.metric("topk_slate_log_lost_rows_total") == lost + 8
    assert len(logged(server.slate_log, server.predict(ONE_ROW).headers["X-Request-Id"])) == 4


def test_a_restart_adds_to_the_log(tmp_path):
    slate = {"items": np.array([[b"a"]], object), "propensities": np.float32([[0.1]])}
    for request_id in ("before", "after"):
        SlateLog(tmp_path).record(request_id, 1, slate)
    assert [row["propensity"] for row in logged(tmp_path, "before", "after")] == ["0.1", "0.1"]


def test_a_folder_that_cannot_be_made_is_refused_at_the_start(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write the slate log"):
        SlateLog(tmp_path / "file")


def test_a_request_names_its_user_or_one_for_each_row(server):
    users = ["é,1", "", *(f"{number:036}" for number in range(500))]
    inputs = {"history": tf.make_tensor_proto([["a"]] * len(users))}
    request = PredictRequest(model_spec={"name": "topk"}, inputs=inputs)
    metadata = [("x-request-id", "grpc"), ("x-user-ids", json.dumps(users))]
    server.predictions.Predict(request, metadata=metadata)
    server.predict({"instances": [["a"]] * len(users)}, headers=dict(metadata) | {"x-request-id": "rest"})
    server.predict({"instances": [["a"]] * 2}, headers={"X-Request-Id": "one", "X-User-Id": "é,007".encode()})

    for name, expected in {"grpc": users[:3], "rest": users[:3], "one": ["é,007"] * 2}.items():
        rows = logged(server.slate_log, name, f"{name}#1", f"{name}#2")
        assert [(row["user_id"], row["format_version"]) for row in rows[::4]] == [
            (user, "4") for user in expected
        ]


@pytest.mark.parametrize(
    ("headers", "message"),
    [
        ({"X-User-Id": "u" * 201}, "at most 200 printable"),
        ({"X-User-Id": "é".encode("latin-1")}, "in UTF-8"),
        ({"X-User-Ids": "[7]"}, "JSON list of strings"),
        ({"X-User-Ids": '["a", "b"]'}, "has 2 ids, and the request has 1 rows"),
        ({"X-User-Ids": '["a"]', "X-User-Id": "a"}, "not both"),
        ({"X-User-Ids": json.dumps(["u" * 100] * 700)}, "over the limit of 65536 bytes"),
    ],
)
def test_users_that_cannot_be_logged_are_refused(server, headers, message):
    response = server.predict(ONE_ROW, headers={"X-Request-Id": "refused", **headers})
    assert response.status == 400 and message in response.content["error"]
    assert logged(server.slate_log, "refused") == []
