"""The bodies of TF Serving's REST predict call, in row form ("instances") and columnar form ("inputs")."""

import base64
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import orjson
import tensorflow as tf
from tensorflow.core.framework.tensor_pb2 import TensorProto
from tensorflow.core.protobuf.meta_graph_pb2 import SignatureDef

from .inputs import VALUE_FIELDS
from .refusals import Refusal

# As in TF Serving, 7 is not text, 4.0 is not an integer, and 1 is not true.
JSON_TYPES: dict[str, set[type]] = {
    "string": {str, dict},
    "float32": {int, float},
    "int32": {int},
    "int64": {int},
    "bool": {bool},
}


@dataclass(frozen=True)
class JsonRequest:
    signature_name: str
    by_row: bool
    content: Any

    @classmethod
    def parse(cls, body: bytes) -> "JsonRequest":
        try:
            document = orjson.loads(body)
        except orjson.JSONDecodeError as error:
            raise Refusal(f"JSON Parse error: {error}") from None
        if not isinstance(document, dict) or ("instances" in document) == ("inputs" in document):
            raise Refusal("The body must be a JSON object with exactly one of 'instances' and 'inputs'.")
        name, by_row = document.get("signature_name", ""), "instances" in document
        if not isinstance(name, str):
            raise Refusal("'signature_name' must be a string.")
        return cls(name, by_row, document["instances" if by_row else "inputs"])

    def tensors(self, signature: SignatureDef) -> dict[str, TensorProto]:
        columns = (_from_rows if self.by_row else _from_columns)(self.content, sorted(signature.inputs))
        return {name: _tensor(name, value, signature.inputs[name].dtype) for name, value in columns.items()}

    def answer(self, outputs: Mapping[str, np.ndarray]) -> bytes:
        """In the form of the request. Floats stay in arrays, so they are written with float32's digits."""
        items = [[item.decode() for item in slate] for slate in outputs["items"]]
        columns: dict[str, Any] = {**outputs, "items": items}
        if not self.by_row:
            return orjson.dumps({"outputs": columns}, option=orjson.OPT_SERIALIZE_NUMPY)
        rows = [{name: values[row] for name, values in columns.items()} for row in range(len(items))]
        return orjson.dumps({"predictions": rows}, option=orjson.OPT_SERIALIZE_NUMPY)


def _from_rows(instances: Any, names: list[str]) -> dict[str, Any]:
    if not isinstance(instances, list) or not instances:
        raise Refusal("'instances' must be a list that is not empty.")
    if len(names) == 1 and not _is_named(instances[0]):
        return {names[0]: instances}
    for row, instance in enumerate(instances):
        if not _is_named(instance) or sorted(instance) != names:
            raise Refusal(f"Instance {row} must be an object with exactly these keys: {', '.join(names)}.")
    return {name: [instance[name] for instance in instances] for name in names}


def _from_columns(inputs: Any, names: list[str]) -> dict[str, Any]:
    """TF Serving ignores unknown keys in this form, though not in the other."""
    if len(names) == 1 and not _is_named(inputs):
        return {names[0]: inputs}
    if missing := [name for name in names if not _is_named(inputs) or name not in inputs]:
        raise Refusal(f"Missing named input: {', '.join(missing)} in 'inputs' object.")
    return {name: inputs[name] for name in names}


def _is_named(value: Any) -> bool:
    return isinstance(value, dict) and value.keys() != {"b64"}


def _tensor(name: str, nested: Any, dtype: int) -> TensorProto:
    proto, values = TensorProto(dtype=dtype), [nested]
    while values and isinstance(values[0], list):
        size = len(values[0])
        if not all(isinstance(value, list) and len(value) == size for value in values):
            raise Refusal(f'The lists of {name} must have one length. Pad text with "" and times with 0.')
        proto.tensor_shape.dim.add(size=size)
        values = [inner for value in values for inner in value]

    type_name = tf.as_dtype(dtype).name
    allowed = JSON_TYPES[type_name]
    for value in values:
        if type(value) not in allowed:
            raise Refusal(f"{name} holds {reprlib.repr(value)}, which is not of expected type: {type_name}.")
    if type_name == "string":
        values = [value.encode() if isinstance(value, str) else _from_base64(name, value) for value in values]
    try:
        getattr(proto, VALUE_FIELDS[dtype]).extend(values)
    except ValueError:
        raise Refusal(f"{name} holds a number that is out of the range of {type_name}.") from None
    return proto


def _from_base64(name: str, value: dict[str, Any]) -> bytes:
    if _is_named(value) or not isinstance(text := value["b64"], str):
        raise Refusal(f'{name} holds {reprlib.repr(value)}, which is neither text nor {{"b64": text}}.')
    try:
        padded = text if "=" in text else text + "=" * (-len(text) % 4)
        return base64.b64decode(padded, validate=True)
    except ValueError:
        raise Refusal(f"{name} holds {reprlib.repr(text)}, which is not base64.") from None
