"""Settings that say how the catalogue is read."""

from typing import Literal

from pydantic import Field, field_validator, model_validator

from ...common.settings import Section
from ..logs.settings import as_delimiter, as_encoding, as_names

Kind = Literal["category", "categories", "number", "vector"]
MAX_FILTER_COLUMNS = 32
NO_COLUMN = "none"


class CatalogueSettings(Section):
    path: str | None = Field(default=None, min_length=1)
    item: str | None = Field(default=None, min_length=1)
    available: str | None = Field(default=None, min_length=1)
    published: str | None = Field(default=None, min_length=1)
    features: dict[str, Kind] | None = None
    filters: list[str] = Field(default=[], max_length=MAX_FILTER_COLUMNS)
    repeats: Literal["variants", "last"] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    column_names: list[str] = Field(default_factory=list)

    _names = field_validator("column_names", mode="before")(as_names)
    _encoding = field_validator("encoding", mode="before")(as_encoding)
    _delimiter = field_validator("delimiter")(as_delimiter)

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

    @model_validator(mode="after")
    def _needs_a_path(self) -> "CatalogueSettings":
        if self.path is None and any(
            [self.item, self.available, self.published, self.features, self.filters]
        ):
            raise ValueError("The catalogue's columns are named, but not its file. Set catalogue.path")
        return self
