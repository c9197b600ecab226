import csv
import re
import resource
import subprocess
import sys
from datetime import datetime, timezone
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from tensorflow_serving.apis.predict_pb2 import PredictRequest

from topk_reinforce.common.errors import InputError
from topk_reinforce.ingest.logs.reader import read_logs
from topk_reinforce.ingest.logs.settings import ColumnSettings, LogSettings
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
    assert [
        (row["request_id"], row["rank"], row["item_id"], np.float32(row["propensity"])) for row in rows
    ] == [
        (request_id, str(place + 1), seeded.items[slate][place], seeded.outputs["propensities"][slate, place])
        for slate, (request_id, k) in enumerate([('a,"b"', 5), ('a,"b"#1', 3)])
        for place in range(k)
    ]
    assert {(row["model_version"], row["format_version"]) for row in rows} == {("5", "1")}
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


def test_the_documented_join_makes_logs_that_the_reader_takes(server, seeded, tmp_path):
    everything = {"k": [12, 3], "allow_repeats": [True, True], "exclude": [[""], [""]]}
    body = {"signature_name": "recommend", "inputs": seeded.columns | everything}
    batch = ask(server, body, "001").content["outputs"]
    ask(server, {"instances": [["a", "b", "7"]]}, "NA")
    retried = ask(server, ONE_ROW, "NA").content["predictions"][0]
    ask(server, ONE_ROW, "never-shown")

    # A run that ended in a crash has left a whole row and a torn one.
    earlier = {"items": np.array([[b"a", b"b"]], object), "propensities": np.float32([[0.5, 0.125]])}
    SlateLog(tmp_path / "slates").record("crashed", 4, earlier)
    (torn,) = (tmp_path / "slates").iterdir()
    torn.write_bytes(torn.read_bytes()[:-6])
    for path in server.slate_log.iterdir():
        (tmp_path / "slates" / path.name).symlink_to(path)

    users = {"001": "007", "001#1": "7", "NA": "null", "crashed": "u"}
    pd.DataFrame({"request_id": users.keys(), "user_id": users.values()}).to_csv(
        tmp_path / "requests.csv", index=False
    )
    (tmp_path / "feedback.csv").write_text("request_id,item_id,reward\n001,007,1\n001,007,2\n001,NA,0.5\n")
    page = (Path(__file__).parents[3] / "docs/server.md").read_text(encoding="utf-8")
    (join,) = [code for code in re.findall("```python\n(.*?)```", page, re.S) if "feedback.csv" in code]
    subprocess.run([sys.executable, "-c", join], cwd=tmp_path, check=True)

    columns = ColumnSettings(request="request_id", propensity="propensity")
    logs = read_logs([str(tmp_path / "logs.parquet")], columns, LogSettings(max_rejected_share=0))
    slates = {
        "001": (batch["items"][0], batch["propensities"][0]),
        "001#1": (batch["items"][1][:3], batch["propensities"][1][:3]),
        "NA": (retried["items"], retried["propensities"]),
        "crashed": (["a"], [0.5]),
    }
    rewards = {("001", "007"): 3, ("001", "NA"): 0.5}
    assert sorted(
        (row["request"], row["item"], row["user"], row["reward"], np.float32(row["propensity"]))
        for row in logs.to_pylist()
    ) == sorted(
        (request, item, users[request], rewards.get((request, item), 0), np.float32(propensity))
        for request, slate in slates.items()
        for item, propensity in zip(*slate, strict=True)
    )
