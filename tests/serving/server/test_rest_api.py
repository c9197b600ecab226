import base64
import gzip
import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from examples import example

ONE_ROW = {"instances": [["a"]]}


def assert_is_seeded_answer(columns, seeded):
    assert columns["items"] == seeded.items
    for name in ("scores", "propensities"):
        np.testing.assert_array_equal(np.array(columns[name], np.float32), seeded.outputs[name])


def test_columns_in_give_the_models_columns_out(server, seeded):
    response = server.predict({"signature_name": "recommend", "inputs": seeded.columns})
    assert list(response.content) == ["outputs"]
    assert_is_seeded_answer(response.content["outputs"], seeded)


def test_rows_in_give_the_models_rows_out(server, seeded):
    instances = [{name: values[row] for name, values in seeded.columns.items()} for row in range(2)]
    body = {"signature_name": "recommend", "instances": instances}
    rows = server.predict(body, "/v1/models/topk/versions/5:predict").content["predictions"]
    assert_is_seeded_answer({name: [row[name] for row in rows] for name in rows[0]}, seeded)


@pytest.mark.parametrize(
    "body",
    [
        {"instances": [["é中", "a"]]},
        {"instances": [{"history": ["é中", "a"]}], "signature_name": "serving_default"},
        {"instances": [[{"b64": base64.b64encode("é中".encode()).decode()}, {"b64": "YQ"}]]},
        {"inputs": [["é中", "a"]], "signature_name": ""},
        {"inputs": {"history": [["é中", "a"]], "ignored": 1}},
    ],
)
def test_each_spelling_of_a_history_means_the_same(server, body):
    def best(content):
        if "outputs" in content:
            return content["outputs"]["items"][0][0], content["outputs"]["scores"][0][0]
        return content["predictions"][0]["items"][0], content["predictions"][0]["scores"][0]

    expected = best(server.predict({"instances": [["é中", "a"]]}).content)
    assert best(server.predict(body).content) == expected != best(server.predict(ONE_ROW).content)


@pytest.mark.parametrize("history", [[], [""], ["stranger"], [{"b64": "/w=="}]])
def test_a_user_without_known_items_gets_a_full_slate(server, history):
    (row,) = server.predict({"instances": [history]}).content["predictions"]
    assert len(set(row["items"]) - {""}) == 4


@pytest.mark.parametrize(
    ("change", "width"),
    [
        ({"k": [0, 0]}, 0),
        ({"k": [1000, 1]}, 12),
        ({"k_greedy": [2**31 - 1, -(2**31)]}, 5),
        ({"temperature": [3e38, 1e-44]}, 5),
        ({"exclude": [[], []]}, 5),
    ],
)
def test_extreme_values_within_the_limits_are_answered(server, seeded, change, width):
    response = server.predict({"signature_name": "recommend", "inputs": seeded.columns | change})
    assert np.isfinite(np.array(response.content["outputs"]["scores"], float)).all()
    assert np.shape(response.content["outputs"]["items"]) == (2, width)


def test_the_documented_body_is_answered(server):
    page = (Path(__file__).parents[3] / "docs/serving.md").read_text(encoding="utf-8")
    (row,) = server.predict(re.search("```json\n(.*?)```", page, re.S)[1].encode()).content["predictions"]
    assert len(set(row["items"]) - {""}) == 3


def test_a_gzipped_body_is_read(server):
    body = gzip.compress(json.dumps(ONE_ROW).encode())
    assert len(server.predict(body, headers={"Content-Encoding": "gzip"}).content["predictions"]) == 1


@pytest.mark.parametrize("path", ["/v1/models/topk", "/v1/models/topk/versions/5"])
def test_status_and_metadata_have_tf_servings_shape(server, path):
    status = {"version": "5", "state": "AVAILABLE", "status": {"error_code": "OK", "error_message": ""}}
    assert server.get(path).content == {"model_version_status": [status]}
    metadata = server.get(f"{path}/metadata").content
    assert metadata["model_spec"] == {"name": "topk", "signature_name": "", "version": "5"}
    signature = metadata["metadata"]["signature_def"]["signature_def"]["serving_default"]
    assert signature["inputs"]["history"]["dtype"] == "DT_STRING"
    shape = {"dim": [{"size": "-1", "name": ""}] * 2, "unknown_rank": False}
    assert signature["inputs"]["history"]["tensor_shape"] == shape
    assert set(signature["outputs"]) == {"items", "scores", "propensities"}


def test_health_and_metrics(server):
    assert server.get("/health").status == 200
    names = [f'topk_requests_total{{code="{code}",protocol="rest"}}' for code in ("OK", "INVALID_ARGUMENT")]
    before = [server.metric(name) for name in names]
    for body in (ONE_ROW, ONE_ROW, {}):
        server.predict(body)
    assert [server.metric(name) for name in names] == [before[0] + 2, before[1] + 1]
    assert server.metric("topk_model_version") == 5


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
@pytest.mark.parametrize("extra", [[], ["-H", "Expect: 100-continue"], ["-H", "Transfer-Encoding: chunked"]])
def test_curl(server, seeded, extra):
    body = json.dumps({"signature_name": "recommend", "inputs": seeded.columns})
    # curl would wait longer for "100 Continue" than the test waits for curl.
    options = ["--silent", "--fail", "--noproxy", "*", "--expect100-timeout", "120", *extra]
    answer = subprocess.check_output(["curl", *options, "-d", body, f"{server.url}:predict"], timeout=60)
    assert_is_seeded_answer(json.loads(answer)["outputs"], seeded)


def test_examples_are_sent_as_base64_and_malformed_ones_refused(server):
    def ask(*rows):
        instances = [{"b64": base64.b64encode(row).decode()} for row in rows]
        return server.predict({"signature_name": "examples", "instances": instances})

    (slate,) = ask(example(include=["a", "é中"])).content["predictions"]
    assert set(slate["items"]) == {"a", "é中", ""}
    for rows, reason in [([b"\xff\xfe"], "not a serialised"), ([b""] * 1025, "over the limit of 1024")]:
        refused = ask(*rows)
        assert refused.status == 400 and reason in refused.content["error"]
