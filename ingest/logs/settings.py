"""Settings that say how logs are read."""

import io
import re
import string
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, field_validator, model_validator

from ...common.settings import Section
from ...models.features import KINDS

TIME_UNITS = ("s", "ms", "us", "ns", "excel")
MAX_ANONYMOUS_USERS = 100
MAX_DELIMITER_CHARACTERS = 4
ROLES = ("user", "item", "timestamp", "request", "session", "reward", "event")
MAX_IMPRESSION_EVENTS = 50


def _known_kind(name: str) -> str:
    if name not in KINDS:
        raise ValueError(f"the kinds are {', '.join(KINDS)}")
    return name


Kind = Annotated[str, AfterValidator(_known_kind)]


def as_name(value: Any) -> Any:
    """YAML reads a column called 2024 as a number."""
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


def as_names(value: Any) -> Any:
    value = as_name(value)
    if value is None:
        return []
    if isinstance(value, str):
        names = [""]
        for piece in value.split(","):  # A comma inside an expression's brackets is its own.
            is_open = names[-1].count("(") > names[-1].count(")")
            names[len(names) - is_open :] = [f"{names[-1]},{piece}" if is_open else piece]
        return [name.strip() for name in names if name.strip()]
    return [as_name(name) for name in value] if isinstance(value, list | tuple) else value


def as_event_values(value: Any) -> Any:
    if value is None:
        return {}
    if not isinstance(value, dict) or None in value or None in value.values():
        raise ValueError("give each event a number, with a space after the colon: {view: 0, cart: 1}")
    names = [str(name).strip() for name in value]
    if "" in names or len({name.casefold() for name in names}) < len(names):
        raise ValueError("name each event once; case is ignored, and an empty cell is always 0")
    return dict(zip(names, value.values(), strict=True))


def as_encoding(value: Any) -> Any:
    value = as_name(value)
    if isinstance(value, str):
        try:
            io.TextIOWrapper(io.BytesIO(), value)
        except LookupError:
            raise ValueError(f"{value!r} is not a text encoding; try utf-8 or cp1252") from None
    return value


def as_delimiter(value: str | None) -> str | None:
    value = "\t" if value in ("tab", "\\t") else value
    if value is None or (len(value) == 1 and value.isascii() and value not in '"\r\n\0'):
        return value
    if 1 < len(value) <= MAX_DELIMITER_CHARACTERS and set(value) <= set(string.punctuation) - {'"'}:
        return value
    raise ValueError(
        f"give one ASCII character other than a quote, up to {MAX_DELIMITER_CHARACTERS} punctuation marks "
        "such as ::, or the word tab"
    )


class ColumnSettings(Section):
    user: str | None = Field(default="user_id", min_length=1)
    item: str = Field(default="item_id", min_length=1)
    timestamp: str = Field(default="timestamp", min_length=1)
    reward: str | dict[str, float] | None = "reward"
    reward_values: dict[str, float] = Field(default_factory=dict)
    clicked: str | None = Field(default=None, min_length=1)
    context: list[str] = Field(default_factory=list)
    context_kinds: dict[str, Kind] = Field(default_factory=dict)
    request: str | None = Field(default=None, min_length=1)
    propensity: str | None = Field(default=None, min_length=1)
    position: str | None = Field(default=None, min_length=1)
    session: str | None = Field(default=None, min_length=1)
    arm: str | None = Field(default=None, min_length=1)

    _name = field_validator(
        "user",
        "item",
        "timestamp",
        "clicked",
        "request",
        "propensity",
        "position",
        "session",
        "arm",
        mode="before",
    )(as_name)
    _names = field_validator("context", mode="before")(as_names)
    _values = field_validator("reward_values", mode="before")(as_event_values)

    @field_validator("reward", mode="before")
    @classmethod
    def _reward_names(cls, value: Any) -> Any:
        if value in ("", {}):
            raise ValueError("name at least one column, or use null to count every row as 1")
        if isinstance(value, dict):
            return {as_name(name): weight for name, weight in value.items()}
        return as_name(value)

    @model_validator(mode="after")
    def _kinds_are_of_contexts(self) -> "ColumnSettings":
        if odd := self.context and sorted(self.context_kinds.keys() - set(self.context)):
            raise ValueError(f"columns.context_kinds names {odd[0]!r}, which columns.context does not")
        return self


class LogSettings(Section):
    max_rejected_share: float = Field(default=0.01, ge=0, le=1)
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal["point", "comma"] | None = None
    column_names: list[str] = Field(default_factory=list)
    time_format: str | None = None
    day_first: bool | None = None
    timezone: str = "UTC"
    list_separator: str | None = None
    duplicates: Literal["keep", "drop"] = "keep"
    query: str | None = Field(default=None, min_length=1)
    anonymous_users: list[str] | None = Field(default=None, max_length=MAX_ANONYMOUS_USERS)

    _names = field_validator("column_names", mode="before")(as_names)
    _encoding = field_validator("encoding", mode="before")(as_encoding)
    _delimiter = field_validator("delimiter")(as_delimiter)

    @property
    def decimal_mark(self) -> str | None:
        return {"point": ".", "comma": ",", None: None}[self.decimal]

    @field_validator("timezone")
    @classmethod
    def _zone(cls, value: str) -> str:
        if value != "UTC":
            import pandas as pd

            try:
                pd.Timestamp(0).tz_localize(value)
            except (KeyError, ValueError, IndexError, OSError):
                raise ValueError("give the name of a zone, such as Europe/Paris") from None
        return value

    @field_validator("anonymous_users", mode="before")
    @classmethod
    def _ids(cls, value: Any) -> Any:
        if isinstance(value, list) and None in value:
            raise ValueError('put each id in quotes, as in ["NULL", "0"]')
        return None if value is None else as_names(value)

    @field_validator("list_separator")
    @classmethod
    def _separator(cls, value: str | None) -> str | None:
        if value in (None, "none"):
            return value
        value = {"space": " ", "tab": "\t", "\\t": "\t"}.get(value, value)
        if not value or any(letter.isalnum() for letter in value):
            raise ValueError("give punctuation such as |, or the word space, tab or none")
        return value

    @field_validator("time_format")
    @classmethod
    def _unit_or_pattern(cls, value: str | None) -> str | None:
        if value is not None and value not in TIME_UNITS and "%" not in value:
            raise ValueError(f"give one of {', '.join(TIME_UNITS)}, or a pattern such as %d/%m/%Y %H:%M")
        directives = re.findall("%(.?)", (value or "").replace("%%", ""))
        if len(set(directives)) < len(directives) or not set(directives) <= set("aAbBcdfGHIjmMpSuUVwWxXyYzZ"):
            raise ValueError("a pattern has each of strptime's directives once at most")
        return value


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
