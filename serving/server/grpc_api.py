"""TF Serving's gRPC calls Predict, GetModelMetadata and GetModelStatus."""

from collections.abc import Awaitable, Callable
from typing import Any

import grpc
import numpy as np
import tensorflow as tf
from google.protobuf.message import DecodeError
from grpc.aio import ServicerContext
from tensorflow.core.framework.tensor_pb2 import TensorProto
from tensorflow_serving.apis.get_model_metadata_pb2 import GetModelMetadataRequest, GetModelMetadataResponse
from tensorflow_serving.apis.get_model_status_pb2 import GetModelStatusRequest
from tensorflow_serving.apis.predict_pb2 import PredictRequest, PredictResponse

from . import limits, metrics
from .caller import REQUEST_ID_KEY, Caller
from .connections import max_connections
from .inputs import VALUE_FIELDS
from .limits import MAX_BODY_BYTES, MAX_HEADER_BYTES, check_body, in_time
from .refusals import Refusal, as_refusal
from .servable import DEFAULT_SIGNATURE
from .service import Service

OPTIONS = [
    # By default gRPC shares a taken port with its owner, and each gets some of the requests.
    ("grpc.so_reuseport", 0),
    # Above our own limit, so that a message a little too large is told so as an invalid argument.
    ("grpc.max_receive_message_length", 8 * MAX_BODY_BYTES),
    ("grpc.max_metadata_size", 2 * MAX_HEADER_BYTES),
]
METADATA_FIELD = "signature_def"


class GrpcApi:
    def __init__(self, service: Service) -> None:
        self._service = service
        services = {
            "PredictionService": {
                "Predict": _handler(self._predict),
                "GetModelMetadata": _handler(self._metadata),
            },
            "ModelService": {"GetModelStatus": _handler(self._status)},
        }
        self.server = grpc.aio.server(
            handlers=[
                grpc.method_handlers_generic_handler(f"tensorflow.serving.{name}", methods)
                for name, methods in services.items()
            ],
            options=[*OPTIONS, *_connection_options()],
        )

    async def _predict(self, message: bytes, context: ServicerContext) -> bytes:
        with metrics.measured("grpc"):
            caller = self._service.caller(dict(context.invocation_metadata() or ()))
            check_body(len(message))
            answer = await self._service.in_worker(self._answer, message, caller)
        await context.send_initial_metadata([(REQUEST_ID_KEY, caller.request_id)])
        return answer

    def _answer(self, message: bytes, caller: Caller) -> bytes:
        request = _parse(PredictRequest, message)
        servable = self._service.find(request.model_spec)
        name = request.model_spec.signature_name or DEFAULT_SIGNATURE
        available = sorted(servable.signature(name).outputs)
        wanted = list(request.output_filter) or available
        if len(set(wanted).intersection(available)) < len(wanted):
            raise Refusal(f"output_filter may name each of these once: {', '.join(available)}.")
        versions, outputs = self._service.predict(request.model_spec, name, request.inputs, caller)
        spec = {
            "name": request.model_spec.name,
            "version": {"value": min(versions, default=servable.version)},
            "signature_name": name,
        }
        tensors = {output: _as_proto(outputs[output]) for output in wanted}
        if len(set(versions)) > 1:
            tensors["versions"] = _as_proto(np.array(versions).astype(bytes).astype(object))
        return PredictResponse(model_spec=spec, outputs=tensors).SerializeToString()

    async def _metadata(self, message: bytes, _: ServicerContext) -> bytes:
        request = _parse(GetModelMetadataRequest, message)
        if set(request.metadata_field) != {METADATA_FIELD}:
            raise Refusal(f"metadata_field must name {METADATA_FIELD}, and nothing else.")
        servable = self._service.find(request.model_spec)
        spec = {"name": request.model_spec.name, "version": {"value": servable.version}}
        response = GetModelMetadataResponse(model_spec=spec)
        response.metadata[METADATA_FIELD].Pack(servable.signatures)
        return response.SerializeToString()

    async def _status(self, message: bytes, _: ServicerContext) -> bytes:
        return self._service.status(_parse(GetModelStatusRequest, message).model_spec).SerializeToString()


def _connection_options() -> list[tuple[str, int]]:
    idle = round(limits.IDLE_SECONDS * 1000)
    return [
        ("grpc.max_allowed_incoming_connections", max_connections()),
        ("grpc.server_handshake_timeout_ms", idle),
        ("grpc.max_connection_idle_ms", idle),
        # A client that stops in the middle of a frame is not idle, and cannot answer a ping.
        ("grpc.keepalive_time_ms", idle // 2),
        ("grpc.keepalive_timeout_ms", idle // 2),
        ("grpc.http2.ping_timeout_ms", idle // 2),
        ("grpc.keepalive_permit_without_calls", 1),
    ]


def _handler(method: Callable[[bytes, ServicerContext], Awaitable[bytes]]) -> grpc.RpcMethodHandler:
    """Methods take bytes, since gRPC reports a message that it cannot parse as the server's fault."""

    async def handle(_: object, context: ServicerContext) -> bytes:
        try:
            message = await in_time(context.read())
            return await method(b"" if message is grpc.aio.EOF else message, context)
        except Exception as error:
            refusal = as_refusal(error)
        return await context.abort(refusal.code, str(refusal))

    # It is the same on the wire, but for a unary call gRPC would wait for the message for ever.
    return grpc.stream_unary_rpc_method_handler(handle)


def _parse(kind: Any, message: bytes) -> Any:
    check_body(len(message))
    try:
        request = kind.FromString(message)
    except (DecodeError, UnicodeDecodeError):
        raise Refusal(f"The message is not a {kind.__name__}.") from None
    if not request.HasField("model_spec"):
        raise Refusal("Missing ModelSpec")
    return request


def _as_proto(values: np.ndarray) -> TensorProto:
    """In float_val and string_val, where TF Serving's clients look, and not in tensor_content."""
    dtype = tf.as_dtype(values.dtype).as_datatype_enum
    shape = {"dim": [{"size": size} for size in values.shape]}
    return TensorProto(dtype=dtype, tensor_shape=shape, **{VALUE_FIELDS[dtype]: values.ravel().tolist()})
