"""Through the stubs of the official tensorflow-serving-api package."""

import grpc
import numpy as np
import pytest
import tensorflow as tf
from grpc import StatusCode
from tensorflow.core.framework.tensor_pb2 import TensorProto
from tensorflow_serving.apis.get_model_metadata_pb2 import GetModelMetadataRequest, SignatureDefMap
from tensorflow_serving.apis.get_model_status_pb2 import GetModelStatusRequest, ModelVersionStatus
from tensorflow_serving.apis.predict_pb2 import PredictRequest

from topk_reinforce.serving.server.limits import MAX_BODY_BYTES

TOPK = {"name": "topk"}


def tensor(*shape, dtype="DT_STRING", **content):
    return TensorProto(dtype=dtype, tensor_shape={"dim": [{"size": size} for size in shape]}, **content)


def simple(history=None, model_spec=TOPK, **fields):
    history = tensor(1, 1, string_val=[b"a"]) if history is None else history
    return PredictRequest(model_spec=model_spec, inputs={"history": history}, **fields)


def full(seeded, **changes):
    inputs = {name: tf.make_tensor_proto(values) for name, values in seeded.inputs.items()}
    return PredictRequest(model_spec=TOPK | {"signature_name": "recommend"}, inputs=inputs | changes)


def assert_refused(call, request, words, code=StatusCode.INVALID_ARGUMENT):
    with pytest.raises(grpc.RpcError) as caught:
        call(request, timeout=60)
    assert caught.value.code() == code
    assert words in caught.value.details()


def test_predict_gives_the_models_answer_in_typed_fields(server, seeded):
    response = server.predictions.Predict(full(seeded))
    spec = response.model_spec
    assert (spec.name, spec.version.value, spec.signature_name) == ("topk", 5, "recommend")
    for name, expected in seeded.outputs.items():
        np.testing.assert_array_equal(tf.make_ndarray(response.outputs[name]), expected)
    assert list(response.outputs["scores"].float_val) == seeded.outputs["scores"].ravel().tolist()


def test_output_filter_selects_outputs(server):
    response = server.predictions.Predict(simple(output_filter=["items"]))
    assert list(response.outputs) == ["items"]
    assert response.model_spec.signature_name == "serving_default"


def test_too_few_values_are_filled_with_the_last_as_in_tensorflow(server, seeded):
    response = server.predictions.Predict(full(seeded, k=tf.make_tensor_proto(2, shape=[2])))
    assert (tf.make_ndarray(response.outputs["items"]) != b"").tolist() == [[True, True]] * 2


@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (2, 0)])
def test_an_empty_tensor_is_answered(server, shape):
    response = server.predictions.Predict(simple(tensor(*shape)))
    assert tf.make_ndarray(response.outputs["items"]).shape == ((2, 4) if shape[0] else (0, 0))


def test_metadata_and_status(server, seeded):
    request = GetModelMetadataRequest(model_spec=TOPK, metadata_field=["signature_def"])
    response, signatures = server.predictions.GetModelMetadata(request), SignatureDefMap()
    assert response.metadata["signature_def"].Unpack(signatures)
    assert response.model_spec.version.value == 5
    assert set(signatures.signature_def["recommend"].inputs) == set(seeded.inputs)
    (status,) = server.models.GetModelStatus(GetModelStatusRequest(model_spec=TOPK)).model_version_status
    assert (status.version, status.state, status.status.error_code) == (5, ModelVersionStatus.AVAILABLE, 0)


def test_bad_metadata_and_status_requests(server):
    assert_refused(server.predictions.GetModelMetadata, GetModelMetadataRequest(model_spec=TOPK), "field")
    assert_refused(server.models.GetModelStatus, GetModelStatusRequest(), "Missing ModelSpec")
    other = GetModelStatusRequest(model_spec={"name": "中" * 100_000})
    assert_refused(server.models.GetModelStatus, other, "Could not find", StatusCode.NOT_FOUND)


MALFORMED = {
    "no model": (PredictRequest(), "Missing ModelSpec"),
    "no name": (simple(model_spec={"signature_name": "recommend"}), "no name"),
    "no inputs": (PredictRequest(model_spec=TOPK), "Missing: history"),
    "unknown output": (simple(output_filter=["rank"]), "output_filter"),
    "repeated output": (simple(output_filter=["items", "items"]), "output_filter"),
    "type": (simple(tensor(1, 1, dtype="DT_INT64")), "type string"),
    "rank": (simple(tensor(1)), "shape"),
    "negative size": (simple(tensor(-1, -1)), "shape"),
    "too many values": (simple(tensor(1, 1, string_val=[b"a", b"b"])), "holds 1"),
    "bad content": (simple(tensor(1, 2, tensor_content=b"\xff")), "does not fit"),
    "huge shape": (simple(tensor(2**40, 2**40, string_val=[b"a"])), "limit"),
    "huge and empty": (simple(tensor(0, 2**40)), "limit"),
    "huge once filled": (simple(tensor(1000, 250, string_val=[b"a" * 2**20])), "Filled to its shape"),
    "body": (simple(tensor(1, 1, string_val=[b"a" * MAX_BODY_BYTES])), "limit"),
    "other model": (simple(model_spec={"name": "other"}), "Latest(other)", StatusCode.NOT_FOUND),
    "other version": (simple(model_spec=TOPK | {"version": {}}), "Specific(topk, 0)", StatusCode.NOT_FOUND),
    "signature": (simple(model_spec=TOPK | {"signature_name": "x"}), '"x"', StatusCode.FAILED_PRECONDITION),
}


@pytest.mark.parametrize("case", MALFORMED)
def test_a_malformed_request_is_refused(server, case):
    assert_refused(server.predictions.Predict, *MALFORMED[case])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"history_times": tensor(2, 2**40, dtype="DT_INT64")}, "history has 2"),
        ({"history_contexts": tensor(2, 2, 2**40)}, "shape"),
        ({"seed": tensor(2**40, dtype="DT_INT64")}, "history has 2"),
        ({"k": tensor(2, dtype="DT_INT32", tensor_content=b"abc")}, "does not fit"),
        ({"temperature": tensor(2, dtype="DT_FLOAT", float_val=[np.nan])}, "finite"),
        ({"user": tensor(2)}, "Unknown: user"),
    ],
)
def test_every_input_is_checked(server, seeded, change, words):
    assert_refused(server.predictions.Predict, full(seeded, **change), words)


def test_bytes_that_are_no_message_are_an_invalid_argument(server):
    call = server.channel.unary_unary("/tensorflow.serving.PredictionService/Predict")
    assert_refused(call, b"\x0a\xff\xff", "not a PredictRequest")
