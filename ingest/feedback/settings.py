"""Settings that say where reactions are, and how they find their impressions."""

from typing import Any

from pydantic import Field, field_validator

from ...common.settings import Section
from ..logs.settings import as_event_values, as_name, as_names

ROLES = ("user", "item", "timestamp", "request", "session", "reward", "event")
MAX_IMPRESSION_EVENTS = 50


class FeedbackSettings(Section):
    path: str | None = Field(default=None, min_length=1)
    impressions: list[str] = Field(default_factory=list, max_length=MAX_IMPRESSION_EVENTS)
    columns: dict[str, str | None] = Field(default_factory=dict)
    reward_values: dict[str, float] = Field(default_factory=dict)
    window_hours: float = Field(default=24.0, ge=0, le=1e6)

    _names = field_validator("impressions", mode="before")(as_names)
    _values = field_validator("reward_values", mode="before")(as_event_values)

    @field_validator("columns", mode="before")
    @classmethod
    def _known_roles(cls, value: Any) -> Any:
        value = {} if value is None else value
        if not isinstance(value, dict) or not set(value) <= set(ROLES) or "" in value.values():
            raise ValueError(f"name any of {', '.join(ROLES)}, as in {{item: sku, timestamp: clicked_at}}")
        if value.get("item", "") is None:
            raise ValueError("a reaction needs its item")
        return {role: as_name(name) for role, name in value.items()}

    @property
    def is_separate(self) -> bool:
        """Whether reactions have rows of their own."""
        return bool(self.path or self.impressions)

    @property
    def window(self) -> int:
        """In microseconds."""
        return round(self.window_hours * 3.6e9)


NO_FEEDBACK = FeedbackSettings()
