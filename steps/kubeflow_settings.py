"""What each step's pod is given on Kubeflow."""

import re
from typing import Annotated

from pydantic import AfterValidator, Field, model_validator

from ..common.settings import Section


def _like(pattern: str, meaning: str) -> AfterValidator:
    """Kubernetes would refuse the others only when a pod starts."""

    def check(text: str) -> str:
        if not re.fullmatch(pattern, text, re.ASCII):
            raise ValueError(f"{text!r} is not {meaning}")
        return text

    return AfterValidator(check)


_NAME = r"[a-z0-9]([-a-z0-9.]*[a-z0-9])?"
Variable = Annotated[str, _like(r"[A-Za-z_]\w*", "the name of a variable")]
SecretKey = Annotated[str, _like(rf"{_NAME}/[-.\w]+", "a Kubernetes secret and its key, as SECRET/KEY")]
Claim = Annotated[str, _like(_NAME, "the name of a PersistentVolumeClaim")]
MountPath = Annotated[str, _like(r"(/[-.\w]+)+", "an absolute path of plain names, with no / at its end")]
GpuType = Annotated[str, _like(r"[-./\w]+", "a type of GPU, such as nvidia.com/gpu")]


class Resources(Section):
    cpus: float = Field(default=2.0, ge=0.01, le=1e4)
    memory_gb: float = Field(default=8.0, ge=0.1, le=1e5)
    gpus: int = Field(default=0, ge=0, le=1000)
    gpu_type: GpuType = "nvidia.com/gpu"

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, value: object) -> object:
        if not isinstance(value, dict) or not set(value) <= set(cls.model_fields):
            raise ValueError("it takes cpus, memory_gb, gpus and gpu_type, as in {cpus: 4, memory_gb: 16}")
        return value


class SmallResources(Resources):
    cpus: float = Field(default=1.0, ge=0.01, le=1e4)
    memory_gb: float = Field(default=2.0, ge=0.1, le=1e5)


class KubeflowSettings(Section):
    ingest: Resources = Resources()
    statistics: Resources = Resources()
    train: Resources = Resources()
    index: Resources = Resources()
    evaluate: Resources = Resources()
    other: SmallResources = SmallResources()
    env: dict[Variable, str] = Field(default_factory=dict)
    secrets: dict[Variable, SecretKey] = Field(default_factory=dict)
    volumes: dict[Claim, MountPath] = Field(default_factory=dict)

    def resources(self, node: str) -> Resources:
        return {
            "TrajectoryGen": self.ingest,
            "StatisticsGen": self.statistics,
            "Trainer": self.train,
            "Indexer": self.index,
            "Evaluator": self.evaluate,
        }.get(node, self.other)
