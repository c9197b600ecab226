"""What the server does, whichever protocol asks."""

import asyncio
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from grpc import StatusCode
from tensorflow.core.framework.tensor_pb2 import TensorProto
from tensorflow_serving.apis.get_model_status_pb2 import GetModelStatusResponse
from tensorflow_serving.apis.model_pb2 import ModelSpec

from ..releases.base_path import MODEL_NAME
from .asked import asked_in
from .caller import Caller
from .inputs import checked_inputs
from .limits import CORES
from .refusals import Refusal
from .servable import Servable
from .slate_log import SlateLog
from .watcher import VersionWatcher

MAX_WAITING = 512
T = TypeVar("T")


class Service:
    def __init__(self, watcher: VersionWatcher, slate_log: SlateLog | None) -> None:
        self._watcher, self._slate_log = watcher, slate_log
        # Most of them only wait for a place in a batch.
        self._workers = ThreadPoolExecutor(16 * CORES)
        self._waiting = 0

    async def in_worker(self, work: Callable[..., T], *arguments: Any) -> T:
        """Keeps decoding and prediction off the event loop, which must stay free for health checks."""
        if self._waiting >= MAX_WAITING:
            raise Refusal(f"{MAX_WAITING} requests are waiting already. Try again.", StatusCode.UNAVAILABLE)
        self._waiting += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._workers, work, *arguments)
        finally:
            self._waiting -= 1

    def find(self, spec: ModelSpec) -> Servable:
        servable = self._watcher.current
        if not spec.name:
            raise Refusal("ModelSpec has no name specified.")
        if spec.HasField("version_label"):
            raise Refusal(f"Unrecognized servable version label: {spec.version_label}")
        is_specific = spec.HasField("version")
        if spec.name != MODEL_NAME or (is_specific and spec.version.value != servable.version):
            wanted = f"Specific({spec.name}, {spec.version.value})" if is_specific else f"Latest({spec.name})"
            raise Refusal(f"Servable not found for request: {wanted}", StatusCode.NOT_FOUND)
        return servable

    def caller(self, headers: Mapping[str, str]) -> Caller:
        return Caller.of(headers, is_logged=self._slate_log is not None)

    def predict(
        self, servable: Servable, signature_name: str, protos: Mapping[str, TensorProto], caller: Caller
    ) -> dict[str, np.ndarray]:
        inputs = checked_inputs(protos, servable.signature(signature_name))
        outputs = servable.run(signature_name, inputs)
        if self._slate_log:
            users = caller.users_of(len(outputs["items"]))
            asked = asked_in(inputs, servable.served.manifest.contexts)
            self._slate_log.record(caller.request_id, servable.version, outputs, users, asked=asked)
        return outputs

    def status(self, spec: ModelSpec) -> GetModelStatusResponse:
        """Every version that has been tried, newest first."""
        if not spec.name:
            raise Refusal("Missing model name in request.")
        statuses = self._watcher.statuses if spec.name == MODEL_NAME else {}
        versions = [spec.version.value] if spec.HasField("version") else sorted(statuses, reverse=True)
        if not versions or versions[0] not in statuses:
            wanted = f"version {versions[0]}" if versions else "any versions"
            raise Refusal(f"Could not find {wanted} of model {spec.name}", StatusCode.NOT_FOUND)
        return GetModelStatusResponse(model_version_status=[statuses[version] for version in versions])
