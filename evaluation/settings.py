"""Settings of the evaluation and the gate."""

from pydantic import Field

from ..models.settings import Section


class EvaluationSettings(Section):
    gate: bool = True
    max_impressions: int = Field(default=200_000, ge=1)
