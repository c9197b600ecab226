"""TF Serving's REST API, with our own routes, and health and Prometheus endpoints."""

import asyncio
import re
import socket
from typing import Any
from urllib.parse import unquote

import orjson
import prometheus_client
from aiohttp import web
from aiohttp.http import HttpProcessingError
from google.protobuf.json_format import MessageToDict
from grpc import StatusCode
from tensorflow_serving.apis.model_pb2 import ModelSpec

from . import metrics
from .caller import Caller
from .connections import ImpatientServer
from .json_api import JsonApi
from .json_format import JsonRequest
from .json_schema import ROUTES, openapi
from .limits import MAX_HEADER_BYTES, check_body, in_time
from .refusals import Refusal, as_refusal
from .service import Service
from .watcher import MAX_VERSION

MODEL_PATH = r"(?i)/v1/models/(?P<name>[^/:]+)(?:/versions/(?P<version>[0-9]+)|/labels/(?P<label>[^/:]+))?"
PREDICT_PATH = re.compile(MODEL_PATH + "(?-i::predict)")
DESCRIBE_PATH = re.compile(MODEL_PATH + "(?P<metadata>(?-i:/metadata))?")
# They are all open before any other is dropped to make room.
ACCEPTS_AT_ONCE = 8
BACKLOG = 1024


class RestApi:
    def __init__(self, service: Service, plain: JsonApi) -> None:
        self._service, self._plain = service, plain
        # Above our own limit, so that a header a little too large is told which it is.
        self._server = ImpatientServer(self._handle, access_log=None, max_field_size=2 * MAX_HEADER_BYTES)
        self._runner = web.ServerRunner(self._server, shutdown_timeout=1)
        self._in_flight, self._is_draining = 0, False

    async def start(self, listener: socket.socket) -> None:
        await self._runner.setup()
        await web.SockSite(self._runner, listener, backlog=ACCEPTS_AT_ONCE).start()
        listener.listen(BACKLOG)  # asyncio takes one number for both.

    async def drain(self, seconds: float) -> None:
        """Waits before aiohttp's own shutdown, which stops reading the bodies that are still arriving."""
        self._is_draining = True
        for site in self._runner.sites:
            await site.stop()
        clock = asyncio.get_running_loop().time
        deadline = clock() + seconds
        while clock() < deadline:
            await asyncio.sleep(0.05)
            if not self._in_flight:
                break
        await self._runner.cleanup()

    async def _handle(self, request: web.BaseRequest) -> web.Response:
        self._in_flight += 1
        self._server.wait_for(request.protocol)
        try:
            response = await self._route(request)
        except Exception as error:
            refusal = as_refusal(error)
            response = _json({"error": str(refusal)}, refusal.http_status)
        finally:
            self._in_flight -= 1
        if self._is_draining:
            response.force_close()
        return response

    async def _route(self, request: web.BaseRequest) -> web.Response:
        # With its query string, which TF Serving also takes for part of the path.
        method, path = request.method, request.raw_path
        if method == "POST" and (match := PREDICT_PATH.fullmatch(path)):
            with metrics.measured("rest"):
                caller = self._service.caller(request.headers)
                body = await _read_body(request)
                with self._server.answering(request.protocol):
                    answer = await self._service.in_worker(self._predict, _model_spec(match), body, caller)
            return web.Response(
                body=answer, content_type="application/json", headers={"X-Request-Id": caller.request_id}
            )
        if method == "POST" and path in ROUTES:
            with metrics.measured(path.rpartition("/")[2]):
                self._plain.admit(request.headers)
                body = await _read_body(request)
                with self._server.answering(request.protocol):
                    return _json(
                        await self._service.in_worker(self._plain.answer, path, body, request.headers)
                    )
        if method == "GET" and path == "/v1/openapi.json":
            return _json(openapi())
        if method == "GET" and (match := DESCRIBE_PATH.fullmatch(path)):
            spec = _model_spec(match)
            return _json(self._metadata(spec) if match["metadata"] else _as_dict(self._service.status(spec)))
        if path.lower().startswith("/v1/"):
            raise Refusal(f"Malformed request: {method} {path}")
        if method in ("GET", "HEAD") and request.path == "/health":
            return _json({"status": "draining"}, 503) if self._is_draining else _json({"status": "ok"})
        if method == "GET" and request.path == "/monitoring/prometheus/metrics":
            page = prometheus_client.generate_latest(metrics.REGISTRY)
            return web.Response(body=page, headers={"Content-Type": "text/plain; version=0.0.4"})
        raise Refusal(f"Not found: {method} {path}", StatusCode.NOT_FOUND)

    def _predict(self, spec: ModelSpec, body: bytes, caller: Caller) -> bytes:
        request = JsonRequest.parse(body)
        servable = self._service.find(spec)
        inputs = request.tensors(servable.signature(request.signature_name))
        return request.answer(self._service.predict(spec, request.signature_name, inputs, caller)[1])

    def _metadata(self, spec: ModelSpec) -> dict[str, Any]:
        servable = self._service.find(spec)
        return {
            "model_spec": _as_dict(ModelSpec(name=spec.name, version={"value": servable.version})),
            "metadata": {"signature_def": _as_dict(servable.signatures)},
        }


async def _read_body(request: web.BaseRequest) -> bytes:
    async def read() -> bytes:
        if request.headers.get("Expect", "").lower() == "100-continue":
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        body = bytearray()
        async for chunk in request.content.iter_any():
            body += chunk
            check_body(len(body))
        return bytes(body)

    check_body(request.content_length or 0)
    if request.headers.get("Content-Encoding", "identity") not in ("identity", "gzip"):
        raise Refusal("The only Content-Encoding that TF Serving reads is gzip.")
    try:
        return await in_time(read())
    except (web.RequestPayloadError, HttpProcessingError, OSError):
        raise Refusal("The body is cut off or wrongly encoded.") from None


def _model_spec(match: re.Match[str]) -> ModelSpec:
    spec = ModelSpec(name=unquote(match["name"].encode(errors="replace").decode()))
    if match["label"]:
        spec.version_label = unquote(match["label"].encode(errors="replace").decode())
    if digits := match["version"]:
        if len(digits) > 100 or int(digits) > MAX_VERSION:
            raise Refusal(f"Failed to convert version: {digits} to numeric.")
        spec.version.value = int(digits)
    return spec


def _as_dict(message: Any) -> dict[str, Any]:
    # The second argument prints defaults too. Its name differs between releases of protobuf.
    return MessageToDict(message, True, preserving_proto_field_name=True)


def _json(content: dict[str, Any], status: int = 200) -> web.Response:
    return web.Response(body=orjson.dumps(content), status=status, content_type="application/json")
