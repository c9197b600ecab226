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
from ..releases.trials import TRIAL_MODEL_NAME
from .arms import Arm, Arms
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
    def __init__(self, arms: Arms, slate_log: SlateLog | None) -> None:
        self._arms, self._slate_log = arms, slate_log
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
        if not spec.name:
            raise Refusal("ModelSpec has no name specified.")
        if spec.HasField("version_label"):
            raise Refusal(f"Unrecognized servable version label: {spec.version_label}")
        is_specific = spec.HasField("version")
        servable = watcher.current if (watcher := self._watcher_of(spec.name)) else None
        if not servable or (is_specific and spec.version.value != servable.version):
            wanted = f"Specific({spec.name}, {spec.version.value})" if is_specific else f"Latest({spec.name})"
            raise Refusal(f"Servable not found for request: {wanted}", StatusCode.NOT_FOUND)
        return servable

    def caller(self, headers: Mapping[str, str]) -> Caller:
        return Caller.of(headers, is_logged=bool(self._slate_log or self._arms.candidate))

    def predict(
        self, spec: ModelSpec, signature_name: str, protos: Mapping[str, TensorProto], caller: Caller
    ) -> tuple[list[int], dict[str, np.ndarray]]:
        """With the version that answered each row.

        In a trial, a request that names none goes by its users.
        """
        named = self.find(spec)
        inputs = checked_inputs(protos, named.signature(signature_name))
        count = len(next(iter(inputs.values())))
        users = caller.users_of(count) or [""] * count
        arms = [Arm(named, named.version)] * count
        if spec.name == MODEL_NAME and not spec.HasField("version"):
            arms = list(map(self._arms.of, users))
        if len(set(arms)) > 1:
            outputs = _by_arm(arms, signature_name, inputs)
        else:
            outputs = (arms[0].servable if arms else named).run(signature_name, inputs)
        versions = [arm.logged_as for arm in arms]
        if self._slate_log:
            asked = asked_in(inputs, named.served.manifest.contexts)
            self._slate_log.record(caller.request_id, versions, outputs, users, asked=asked)
        return versions, outputs

    def _watcher_of(self, name: str) -> VersionWatcher | None:
        return {MODEL_NAME: self._arms.main, TRIAL_MODEL_NAME: self._arms.candidate}.get(name)

    def status(self, spec: ModelSpec) -> GetModelStatusResponse:
        """Every version that has been tried, newest first."""
        if not spec.name:
            raise Refusal("Missing model name in request.")
        statuses = watcher.statuses if (watcher := self._watcher_of(spec.name)) else {}
        versions = [spec.version.value] if spec.HasField("version") else sorted(statuses, reverse=True)
        if not versions or versions[0] not in statuses:
            wanted = f"version {versions[0]}" if versions else "any versions"
            raise Refusal(f"Could not find {wanted} of model {spec.name}", StatusCode.NOT_FOUND)
        return GetModelStatusResponse(model_version_status=[statuses[version] for version in versions])


def _by_arm(arms: list[Arm], signature_name: str, inputs: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    parts = []
    for arm in set(arms):
        rows = [row for row, each in enumerate(arms) if each == arm]
        parts.append((rows, arm.servable.run(signature_name, {name: x[rows] for name, x in inputs.items()})))
    merged, width = {}, max(outputs["items"].shape[1] for _, outputs in parts)
    for name, like in parts[0][1].items():
        merged[name] = np.full((len(arms), width), b"" if like.dtype == object else 0, like.dtype)
        for rows, outputs in parts:
            merged[name][rows, : outputs[name].shape[1]] = outputs[name]
    return merged
