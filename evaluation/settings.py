"""Settings of the evaluation and the gate."""

from pydantic import Field

from ..common.settings import Section


class EvaluationSettings(Section):
    gate: bool = True
    data_checks: bool = True
    max_impressions: int = Field(default=200_000, ge=1)


class DriftSettings(Section):
    reward_rate: float = Field(default=1.3, gt=1)
    volume: float = Field(default=3.0, gt=1)
    unknown_items: float = Field(default=0.2, ge=0, le=1)
