"""Settings that say how logs become trajectories."""

from typing import Literal

from pydantic import Field

from ...models.settings import Section


class TrajectorySettings(Section):
    discount: float = Field(default=0.25, ge=0, le=1)
    horizon_hours: float = Field(default=6.0, ge=0, le=1e6)
    history: int = Field(default=50, ge=1, le=10_000)
    window: int = Field(default=100, ge=1)


class SplitSettings(Section):
    by: Literal["user", "time"] = "user"
    holdout: float = Field(default=0.15, ge=0, lt=1)
