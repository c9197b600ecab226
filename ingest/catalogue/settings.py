"""Settings that say how the catalogue and the table of users are read."""

from typing import ClassVar, Literal

from pydantic import Field, field_validator, model_validator

from ...common.settings import Section
from ..logs.settings import Kind, as_delimiter, as_encoding, as_names

MAX_FILTER_COLUMNS = 32
NO_COLUMN = "none"


class TableSettings(Section):
    SECTION: ClassVar[str]
    KEY: ClassVar[str]
    """What a row is of, and the setting that names its column."""
    NOUN: ClassVar[str]

    path: str | None = Field(default=None, min_length=1)
    features: dict[str, Kind] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    column_names: list[str] = Field(default_factory=list)

    _names = field_validator("column_names", mode="before")(as_names)
    _encoding = field_validator("encoding", mode="before")(as_encoding)
    _delimiter = field_validator("delimiter")(as_delimiter)

    @property
    def key_column(self) -> str | None:
        return getattr(self, self.KEY)

    @model_validator(mode="after")
    def _needs_a_path(self) -> "TableSettings":
        named = (self.KEY, "features", "available", "published", "filters")
        if self.path is None and any(getattr(self, name, None) for name in named):
            raise ValueError(
                f"The columns of {self.NOUN} are named, but not its file. Set {self.SECTION}.path"
            )
        return self


class UserSettings(TableSettings):
    SECTION, KEY, NOUN = "users", "user", "the table of users"

    user: str | None = Field(default=None, min_length=1)
    repeats: Literal["last"] | None = None


class CatalogueSettings(TableSettings):
    SECTION, KEY, NOUN = "catalogue", "item", "the catalogue"

    item: str | None = Field(default=None, min_length=1)
    available: str | None = Field(default=None, min_length=1)
    published: str | None = Field(default=None, min_length=1)
    filters: list[str] = Field(default=[], max_length=MAX_FILTER_COLUMNS)
    repeats: Literal["variants", "last"] | None = None

    @field_validator("filters", mode="before")
    @classmethod
    def _takes_text(cls, given: object) -> object:
        return [name.strip() for name in given.split(",")] if isinstance(given, str) else given

    @field_validator("filters")
    @classmethod
    def _can_be_required(cls, names: list[str]) -> list[str]:
        if odd := [name for name in names if not name or "=" in name]:
            raise ValueError(f"A request writes column=value, so {odd[0]!r} cannot be a filter. Rename it")
        return list(dict.fromkeys(names))


AnyTable = CatalogueSettings | UserSettings
