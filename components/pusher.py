"""TFX's Pusher, made to publish both exports under one version number."""

import json
from typing import Any

from tfx import components
from tfx.components.pusher import executor
from tfx.dsl.components.base.executor_spec import ExecutorClassSpec
from tfx.proto import pusher_pb2
from tfx.types import Artifact, BaseChannel
from tfx.utils import proto_utils

from ..serving.releases.manifest import MANIFEST, Manifest
from ..serving.releases.registry import Registry
from ..steps.push import push_exports
from ..steps.workdir import Workdir
from .parameters import Path, path_text


class Pusher(components.Pusher):
    """Pushes a blessed model to `workdir`/serving/portable and `workdir`/serving/scann.

    Blessed or not, the items that its blocklist and catalogue withdraw leave every version there.

    Args:
      model: The `exports` of an Indexer.
      workdir: A folder that outlives the run.
      model_blessing: From an Evaluator, or from a component of your own. Without one, every model is pushed.
    """

    def __init__(self, model: BaseChannel, workdir: Path, model_blessing: BaseChannel | None = None) -> None:
        folder = Workdir(path_text(workdir)).registry.folder
        filesystem = pusher_pb2.PushDestination.Filesystem(base_directory=folder)
        super().__init__(
            model=model,
            model_blessing=model_blessing,
            push_destination=pusher_pb2.PushDestination(filesystem=filesystem),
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
        destination = proto_utils.json_to_proto(
            exec_properties["push_destination"], pusher_pb2.PushDestination()
        )
        registry, exports = Registry(destination.filesystem.base_directory), self.GetModelPath(input_dict)
        if (version := push_exports(registry, exports, self.CheckBlessing(input_dict))) is None:
            self._MarkNotPushed(pushed)
            return
        manifest = Manifest.read(f"{exports}/scann/{MANIFEST}")
        lineage = manifest.lineage
        assert lineage, "the Indexer records it"
        self._MarkPushed(pushed, pushed_destination=registry.path(version), pushed_version=str(version))
        pushed.set_string_custom_property("logs", json.dumps([file.model_dump() for file in lineage.logs]))
        pushed.set_string_custom_property("settings", json.dumps(manifest.settings))
        if lineage.warm_started_from is not None:
            pushed.set_string_custom_property("warm_started_from", str(lineage.warm_started_from))
