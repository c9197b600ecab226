"""Settings that say how logs are read."""

from pydantic import Field

from ...models.settings import Section


class ColumnSettings(Section):
    user: str | None = "user_id"
    item: str = "item_id"
    timestamp: str = "timestamp"
    reward: str | dict[str, float] | None = "reward"
    context: list[str] = []
    request: str | None = None
    propensity: str | None = None


class LogSettings(Section):
    max_rejected_share: float = Field(0.01, ge=0, le=1)
