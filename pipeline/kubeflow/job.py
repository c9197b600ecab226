"""What a run is asked to do. Every step receives it, and builds the same pipeline from it."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from pydantic import ValidationError

from ...common.errors import InputError
from ...common.storage import S3_ENDPOINTS
from ...steps.settings import Settings
from .text import protect, restore

if TYPE_CHECKING:
    from tfx.orchestration.pipeline import Pipeline

REBUILD = "Build the image and compile the spec from the same release of topk-reinforce."


@dataclass(frozen=True)
class Job:
    logs: list[str]
    settings: Settings
    pipeline_root: str
    workdir: str

    @classmethod
    def of(cls, logs: Sequence[str], settings: Settings, pipeline_root: str, workdir: str | None) -> "Job":
        """Checks how the paths are written. It opens none, since only the cluster may be able to."""
        # The launcher takes a bucket's options from a query.
        location, mark, query = (
            pipeline_root.partition("?") if "://" in pipeline_root else (pipeline_root, "", "")
        )
        location = _folder(location, "--pipeline-root", ("gs", "s3", "minio"))
        if protect(location) != location or re.search(r"[${}]", query):
            raise InputError(
                f"--pipeline-root cannot be {pipeline_root}: the cluster would rewrite its $, % or braces. "
                "Choose a plainer name."
            )
        workdir = f"{direct_uri(location)}/workdir" if workdir is None else workdir
        return cls(
            [_absolute(path, "LOGS", ("gs", "s3")) for path in logs],
            settings,
            location + mark + query,
            _folder(workdir, "--workdir", ("gs", "s3")),
        )

    @classmethod
    def from_parameters(cls, parameters: Mapping[str, str]) -> "Job":
        try:
            logs, settings, root, workdir = (
                restore(parameters[name]) for name in ("logs", "settings", "pipeline_root", "workdir")
            )
            return cls(json.loads(logs), Settings.model_validate_json(settings), root, workdir)
        except (KeyError, ValidationError) as error:
            raise InputError(f"This image cannot read the spec's parameters. {REBUILD}\n{error}") from None

    def to_parameters(self) -> dict[str, str]:
        texts = {
            "logs": json.dumps(self.logs),
            "settings": self.settings.model_dump_json(),
            "pipeline_root": self.pipeline_root,
            "workdir": self.workdir,
        }
        return {name: protect(text) for name, text in texts.items()}

    def pipeline(self) -> "Pipeline":
        from ..dag import create_pipeline

        return create_pipeline(self.logs, self.settings, self.pipeline_root, self.workdir)

    def warnings(self) -> list[str]:
        """What is likely to fail on a cluster, though it works where all the steps share a disk."""
        mounts = tuple(f"{mount}/" for mount in self.settings.kubeflow.volumes.values())
        found = [
            f"{path} is a local path, and no pod will see it. Use gs://, s3:// or kubeflow.volumes."
            for path in filter(
                None,
                (
                    *self.logs,
                    self.workdir,
                    self.settings.catalogue.path,
                    self.settings.users.path,
                    self.settings.feedback.path,
                ),
            )
            if "://" not in path and not f"{path}/".startswith(mounts)
        ]
        if "://" not in self.pipeline_root:
            found.append("Kubeflow accepts only a gs://, s3:// or minio:// --pipeline-root.")
        if expiring := re.match(r"(s3://[^/]+)/private-artifacts/([^/]+)", self.workdir):
            found.append(
                f"The workdir, {self.workdir}, is where a multi-user Kubeflow expires artifacts if it has "
                "ARTIFACT_RETENTION_DAYS set, and the model in service would expire with them. Use "
                f"--workdir {expiring[1]}/private/{expiring[2]}/topk."
            )
        pods = self.settings.kubeflow
        has_endpoint = bool({*pods.env, *pods.secrets}.intersection(S3_ENDPOINTS))
        is_own_store = self.workdir.startswith(direct_uri(self.pipeline_root.partition("?")[0]) + "/")
        if self.pipeline_root.startswith("minio://") and is_own_store and not has_endpoint:
            found.append(
                f"The steps will look for {self.workdir} on Amazon S3. Set AWS_ENDPOINT_URL in kubeflow.env "
                "to Kubeflow's store, which is http://seaweedfs.kubeflow:9000 from release 2.15 on."
            )
        return found


def direct_uri(uri: str) -> str:
    """Only the launcher knows minio://. To everything else it is S3 at another endpoint."""
    return re.sub(r"^minio://", "s3://", uri)


def _absolute(path: str, option: str, schemes: Sequence[str]) -> str:
    if not path or not path.isprintable():
        raise InputError(f"{option} cannot be {path!r}. Give a path or a URI in printable text.")
    if "://" not in path:
        return os.path.abspath(os.path.expanduser(path))
    if not re.match(rf"({'|'.join(schemes)})://[^/]", path):
        forms = " or ".join(f"{scheme}://BUCKET/..." for scheme in schemes)
        raise InputError(f"{option} cannot be {path}. Write it as {forms}, or as a path.")
    return path


def _folder(path: str, option: str, schemes: Sequence[str]) -> str:
    path = _absolute(path, option, schemes)
    if set(path) & set("*?[\\"):
        raise InputError(f"{option} cannot be {path}: TFX reads * ? [ and \\ as wildcards. Choose another.")
    return path.rstrip("/") or "/"
