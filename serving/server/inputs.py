"""From the tensors that a client sent to those that a signature can safely be given."""

import math
from collections.abc import Mapping

import numpy as np
import tensorflow as tf
from tensorflow.core.framework.tensor_pb2 import TensorProto
from tensorflow.core.protobuf.meta_graph_pb2 import SignatureDef, TensorInfo

from .limits import MAX_BODY_BYTES, check_shapes, check_values
from .refusals import Refusal

VALUE_FIELDS = {
    tf.string.as_datatype_enum: "string_val",
    tf.float32.as_datatype_enum: "float_val",
    tf.int32.as_datatype_enum: "int_val",
    tf.int64.as_datatype_enum: "int64_val",
    tf.bool.as_datatype_enum: "bool_val",
}


def checked_inputs(protos: Mapping[str, TensorProto], signature: SignatureDef) -> dict[str, np.ndarray]:
    sent, wanted = set(protos), set(signature.inputs)
    if sent != wanted:
        raise Refusal(
            f"The inputs do not match the signature. Missing: {', '.join(sorted(wanted - sent)) or 'none'}. "
            f"Unknown: {', '.join(sorted(sent - wanted)) or 'none'}."
        )
    shapes = {name: _declared_shape(name, protos[name], signature.inputs[name]) for name in sorted(sent)}
    check_shapes(shapes)
    inputs = {name: _decoded(name, protos[name], shape) for name, shape in shapes.items()}
    check_values(inputs, shapes)
    return inputs


def _declared_shape(name: str, proto: TensorProto, info: TensorInfo) -> tuple[int, ...]:
    if proto.dtype != info.dtype:
        raise Refusal(f"{name} must have the type {tf.as_dtype(info.dtype).name}.")
    wanted = [dim.size for dim in info.tensor_shape.dim]
    shape = [dim.size for dim in proto.tensor_shape.dim]
    fits = len(shape) == len(wanted) and all(
        size >= 0 and fixed in (-1, size) for size, fixed in zip(shape, wanted, strict=True)
    )
    if not fits or proto.tensor_shape.unknown_rank:
        raise Refusal(f"{name} must have the shape {wanted}, where -1 is any size, and has {shape}.")
    return tuple(shape)


def _decoded(name: str, proto: TensorProto, shape: tuple[int, ...]) -> np.ndarray:
    """With TensorFlow's own decoder, which fills a tensor that has too few values by repeating the last."""
    values, size = getattr(proto, VALUE_FIELDS[proto.dtype]), math.prod(shape)
    if len(values) == size and not proto.tensor_content:  # The usual case needs no op.
        return np.array(list(values), tf.as_dtype(proto.dtype).as_numpy_dtype).reshape(shape)
    if len(values) > size:
        raise Refusal(f"{name} has {len(values)} values, and its shape holds {size}.")
    if proto.string_val and (size - len(proto.string_val)) * len(proto.string_val[-1]) > MAX_BODY_BYTES:
        raise Refusal(f"Filled to its shape, {name} is over the limit of {MAX_BODY_BYTES} bytes.")
    try:
        return tf.io.parse_tensor(proto.SerializeToString(), proto.dtype).numpy()
    except tf.errors.InvalidArgumentError:
        raise Refusal(f"The content of {name} does not fit its type and shape.") from None
