"""Settings that say how logs become trajectories."""

import itertools
import shlex
from typing import Literal

from pydantic import BaseModel, Field, field_validator

from ...models.settings import Section
from ..logs.settings import ColumnSettings, LogSettings


class TrajectorySettings(Section):
    discount: float = Field(default=0.25, ge=0, le=1)
    horizon_hours: float = Field(default=6.0, ge=0, le=1e6)
    history: int = Field(default=50, ge=1, le=10_000)
    window: int = Field(default=100, ge=1)


class SplitSettings(Section):
    by: Literal["user", "time"] = "user"
    holdout: float = Field(default=0.15, ge=0, lt=1)


class WindowSettings(Section):
    days: float | None = Field(default=None, gt=0, le=1e5)
    history_days: float = Field(default=90.0, ge=0, le=1e5)


class BeamSettings(Section):
    args: list[str] = Field(default_factory=list)

    @field_validator("args", mode="before")
    @classmethod
    def _options(cls, value: object) -> object:
        return shlex.split(value) if isinstance(value, str) else value or []

    @property
    def runner(self) -> str | None:
        words = [word for argument in self.args for word in argument.split("=", 1)]
        return dict(itertools.pairwise(words)).get("--runner")

    @property
    def with_runner(self) -> list[str]:
        # Beam's default local runner would download a binary.
        return self.args if self.runner else [*self.args, "--runner=FnApiRunner"]


class IngestSettings(BaseModel):
    """The part of a run's settings that ingestion reads."""

    columns: ColumnSettings = ColumnSettings()
    logs: LogSettings = LogSettings()
    trajectories: TrajectorySettings = TrajectorySettings()
    split: SplitSettings = SplitSettings()
    window: WindowSettings = WindowSettings()
