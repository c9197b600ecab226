"""TFX's Pusher, made to publish both exports under one version number."""

import time
from typing import Any

from tfx import v1 as tfx
from tfx.components.pusher import executor
from tfx.dsl.components.base.executor_spec import ExecutorClassSpec
from tfx.types import Artifact, BaseChannel
from tfx.utils import proto_utils

from ..serving.manifest import FLAVOURS
from ..serving.versions import list_versions, publish


def make_pusher(exports: BaseChannel, blessing: BaseChannel, serving_folder: str) -> tfx.components.Pusher:
    filesystem = tfx.proto.PushDestination.Filesystem(base_directory=serving_folder)
    return tfx.components.Pusher(
        model=exports,
        model_blessing=blessing,
        push_destination=tfx.proto.PushDestination(filesystem=filesystem),
        custom_executor_spec=ExecutorClassSpec(Executor),
    )


class Executor(executor.Executor):
    def Do(
        self,
        input_dict: dict[str, list[Artifact]],
        output_dict: dict[str, list[Artifact]],
        exec_properties: dict[str, Any],
    ) -> None:
        (pushed,) = output_dict["pushed_model"]
        if not self.CheckBlessing(input_dict):
            self._MarkNotPushed(pushed)
            return
        destination = proto_utils.json_to_proto(
            exec_properties["push_destination"], tfx.proto.PushDestination()
        )
        folder = destination.filesystem.base_directory
        # TF Serving serves the highest number, so a clock that has gone back must not lower it.
        earlier = [version for flavour in FLAVOURS for version in list_versions(f"{folder}/{flavour}")]
        version = max(int(time.time()), max(earlier, default=0) + 1)
        for flavour in FLAVOURS:
            path = publish(f"{self.GetModelPath(input_dict)}/{flavour}", f"{folder}/{flavour}", version)
        self._MarkPushed(pushed, pushed_destination=path, pushed_version=str(version))
