"""The few protocol buffers that a client needs. Their published modules import TensorFlow."""

from collections.abc import Mapping, Sequence
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

# Each field is (name, number, type). A type in brackets is repeated. A map is a list of its entries.
MESSAGES: dict[str, list[tuple[str, int, str]]] = {
    "BytesList": [("value", 1, "[bytes]")],
    "FloatList": [("value", 1, "[float]")],
    "Int64List": [("value", 1, "[int64]")],
    "Feature": [
        ("bytes_list", 1, "BytesList"),
        ("float_list", 2, "FloatList"),
        ("int64_list", 3, "Int64List"),
    ],
    "NamedFeature": [("key", 1, "string"), ("value", 2, "Feature")],
    "Features": [("feature", 1, "[NamedFeature]")],
    "Example": [("features", 1, "Features")],
    "Dim": [("size", 1, "int64")],
    "Shape": [("dim", 2, "[Dim]")],
    "Tensor": [
        ("dtype", 1, "int32"),
        ("tensor_shape", 2, "Shape"),
        ("tensor_content", 4, "bytes"),
        ("float_val", 5, "[float]"),
        ("string_val", 8, "[bytes]"),
    ],
    "NamedTensor": [("key", 1, "string"), ("value", 2, "Tensor")],
    "Version": [("value", 1, "int64")],
    "ModelSpec": [("name", 1, "string"), ("version", 2, "Version"), ("signature_name", 3, "string")],
    "PredictRequest": [("model_spec", 1, "ModelSpec"), ("inputs", 2, "[NamedTensor]")],
    "PredictResponse": [("outputs", 1, "[NamedTensor]"), ("model_spec", 2, "ModelSpec")],
}
DT_STRING = 7
FLOATS = ("history_rewards", "temperature")
INTEGERS = ("history_times", "allow_repeats", "k", "k_greedy", "seed")


def _classes() -> dict[str, Any]:
    field, file = descriptor_pb2.FieldDescriptorProto, descriptor_pb2.FileDescriptorProto()
    file.name, file.syntax = "wire.proto", "proto3"
    for message, fields in MESSAGES.items():
        described = file.message_type.add(name=message)
        for name, number, spelt in fields:
            kind = spelt.strip("[]")
            typed = (
                {"type_name": f".{kind}", "type": field.TYPE_MESSAGE}
                if kind in MESSAGES
                else {"type": field.Type.Value(f"TYPE_{kind.upper()}")}
            )
            label = field.LABEL_OPTIONAL if kind == spelt else field.LABEL_REPEATED
            described.field.add(name=name, number=number, label=label, **typed)
    # A pool of our own, so that TensorFlow's messages can live in the same process.
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    # Python 3.10 gets protobuf 3.20, which has only the older call.
    class_of = (
        getattr(message_factory, "GetMessageClass", None) or message_factory.MessageFactory(pool).GetPrototype
    )
    return {message: class_of(pool.FindMessageTypeByName(message)) for message in MESSAGES}


_CLASSES = _classes()
PredictResponse = _CLASSES["PredictResponse"]


def encode_example(features: Mapping[str, Sequence[Any]]) -> bytes:
    """A serialised tf.Example for the `examples` signature."""
    example = _CLASSES["Example"]()
    for name, values in features.items():
        feature = example.features.feature.add(key=name).value
        if name in FLOATS:
            feature.float_list.value.extend(values)
        elif name in INTEGERS:
            feature.int64_list.value.extend(map(int, values))
        else:
            feature.bytes_list.value.extend([value.encode() for value in values])
    return example.SerializeToString()


def encode_request(model_name: str, examples: Sequence[bytes]) -> bytes:
    tensor = {"dtype": DT_STRING, "tensor_shape": {"dim": [{"size": len(examples)}]}, "string_val": examples}
    request = _CLASSES["PredictRequest"](
        model_spec={"name": model_name, "signature_name": "examples"},
        inputs=[{"key": "examples", "value": tensor}],
    )
    return request.SerializeToString()
