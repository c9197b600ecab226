"""The few protocol buffers that we read and write. Their published modules import TensorFlow."""

from typing import Any

from google.protobuf import descriptor_pb2, message_factory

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
    "FeatureList": [("feature", 1, "[Feature]")],
    "NamedFeatureList": [("key", 1, "string"), ("value", 2, "FeatureList")],
    "FeatureLists": [("feature_list", 1, "[NamedFeatureList]")],
    "SequenceExample": [("context", 1, "Features"), ("feature_lists", 2, "FeatureLists")],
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
    # They get a pool of their own, so TensorFlow's messages can live in the same process.
    return message_factory.GetMessages([file])


_CLASSES = _classes()
Example, SequenceExample = _CLASSES["Example"], _CLASSES["SequenceExample"]
PredictRequest, PredictResponse = _CLASSES["PredictRequest"], _CLASSES["PredictResponse"]
