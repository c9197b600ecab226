import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

from topk_reinforce.serving.server.limits import MAX_BODY_BYTES

MALFORMED = {
    "empty": (b"", "JSON Parse error"),
    "cut off": (b'{"instances": [', "JSON Parse error"),
    "not UTF-8": (b'{"instances": [["\xff"]]}', "JSON Parse error"),
    "very deep": (b'{"instances": ' + b"[" * 100_000, "JSON Parse error"),
    "deep": (b'{"instances": ' + b"[" * 900 + b"]" * 900 + b"}", "shape"),
    "not an object": ([], "JSON object"),
    "both forms": ({"instances": [["a"]], "inputs": [["a"]]}, "exactly one"),
    "no rows": ({"instances": []}, "not empty"),
    "flat": ({"instances": ["a"]}, "shape [-1, -1]"),
    "scalar": ({"inputs": "a"}, "shape [-1, -1]"),
    "ragged": ({"instances": [["a"], ["a", "b"]]}, "one length"),
    "uneven depth": ({"instances": [["a", ["b"]]]}, "expected type: string"),
    "number as id": ({"instances": [[7]]}, "expected type: string"),
    "null": ({"instances": [[None]]}, "expected type: string"),
    "bad base64": ({"instances": [[{"b64": "é!"}]]}, "not base64"),
    "not base64": ({"instances": [[{"b64": 1}]]}, "neither text"),
    "extra key": ({"instances": [{"history": ["a"], "k": 3}]}, "exactly these keys"),
    "missing input": ({"signature_name": "recommend", "inputs": {"history": [["a"]]}}, "Missing named input"),
    "unknown signature": ({"signature_name": "distribution", "inputs": []}, "not found"),
    "internal signature": ({"signature_name": "__saved_model_init_op", "inputs": {}}, "not found"),
    "signature as number": ({"signature_name": 1, "inputs": []}, "must be a string"),
    "batch": ({"instances": [["a"]] * 1025}, "limit of 1024"),
    "history": ({"instances": [["a"] * 10_001]}, "limit of 10000"),
    "product": ({"instances": [["a"] * 251] * 1000}, "limit of 250000"),
}
JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["", "a", "é"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["b64", "k"]), inner),
    max_leaves=4,
)


def assert_refused(response, status, words):
    assert (response.status, list(response.content)) == (status, ["error"])
    assert words in response.content["error"]


@pytest.mark.parametrize("case", MALFORMED)
def test_a_malformed_body_is_a_400_that_says_why(server, case):
    assert_refused(server.predict(MALFORMED[case][0]), 400, MALFORMED[case][1])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"k": [4.0, 4]}, "expected type: int32"),
        ({"k": [True, 4]}, "expected type: int32"),
        ({"k": [2**31, 4]}, "out of the range"),
        ({"k": [1001, 4]}, "limit of 1000"),
        ({"k": [4]}, "k has 1 rows"),
        ({"seed": [2**63, 0]}, "out of the range"),
        ({"allow_repeats": [1, 0]}, "expected type: bool"),
        ({"temperature": [1e300, 1]}, "finite"),
        ({"history_times": [[0], [0]]}, "history has 2"),
        ({"context": [["a", "b"]] * 2}, "shape [-1, 1]"),
        ({"exclude": [["a"] * 10_001] * 2}, "limit of 10000"),
    ],
)
def test_a_bad_input_is_a_400_that_says_why(server, seeded, change, words):
    body = {"signature_name": "recommend", "inputs": seeded.columns | change}
    assert_refused(server.predict(body), 400, words)


@given(data=st.data())
def test_no_value_of_an_input_is_a_server_error(server, seeded, data):
    name = data.draw(st.sampled_from(sorted(seeded.columns)))
    value = data.draw(JSON_VALUES | st.lists(JSON_VALUES, min_size=2, max_size=2))
    body = {"signature_name": "recommend", "inputs": seeded.columns | {name: value}}
    assert server.predict(body).status in (200, 400)


@pytest.mark.parametrize(("rows", "events"), [(1024, 1), (1, 10_000), (1000, 250)])
def test_a_request_at_a_limit_is_answered(server, rows, events):
    assert len(server.predict({"instances": [["a"] * events] * rows}).content["predictions"]) == rows


def test_a_large_body_is_refused_however_it_comes(server):
    announced = server.predict(b"", headers={"Content-Length": str(10**12)})
    assert_refused(announced, 413, "limit")
    packed = gzip.compress(b" " * (MAX_BODY_BYTES + 1))
    assert_refused(server.predict(packed, headers={"Content-Encoding": "gzip"}), 413, "limit")
    chunks = iter([b" " * MAX_BODY_BYTES, b" "])
    assert_refused(server.call("POST", "/v1/models/topk:predict", chunks), 413, "limit")


@pytest.mark.parametrize(
    ("headers", "words"),
    [
        ({"Content-Encoding": "gzip"}, "wrongly encoded"),
        ({"Content-Encoding": "compress"}, "gzip"),
        ({"X-Request-Id": "x" * 201}, "X-Request-Id"),
        ({"X-Request-Id": "é"}, "X-Request-Id"),
    ],
)
def test_a_bad_header_is_a_400(server, headers, words):
    assert_refused(server.predict({"instances": [["a"]]}, headers=headers), 400, words)


@pytest.mark.parametrize(
    ("method", "path", "status", "words"),
    [
        ("POST", "/v1/models/other:predict", 404, "Servable not found for request: Latest(other)"),
        ("POST", "/v1/models/topk/versions/4:predict", 404, "Specific(topk, 4)"),
        ("POST", "/v1/models/topk/labels/stable:predict", 400, "version label: stable"),
        ("POST", f"/v1/models/topk/versions/{2**63}:predict", 400, "Failed to convert version"),
        ("POST", "/v1/models/topk:classify", 400, "Malformed request"),
        ("POST", "/v1/models/topk:predict?k=3", 400, "Malformed request"),
        ("GET", "/v1/models/topk:predict", 400, "Malformed request"),
        ("GET", "/v1/models/%ff", 404, "Could not find any versions"),
        ("GET", "/v1/models/topk/versions/0", 404, "Could not find version 0 of model topk"),
        ("GET", "/v1/models/topk/versions/4/metadata", 404, "Specific(topk, 4)"),
        ("GET", "/", 404, "Not found"),
    ],
)
def test_a_wrong_path_gets_tf_servings_status(server, method, path, status, words):
    body = b'{"instances": [["a"]]}' if method == "POST" else None
    assert_refused(server.call(method, path, body), status, words)
