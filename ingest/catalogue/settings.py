"""Settings that say how the catalogue is read."""

from typing import Literal

from pydantic import Field, model_validator

from ...common.settings import Section

Kind = Literal["category", "categories", "number", "vector"]


class CatalogueSettings(Section):
    path: str | None = Field(default=None, min_length=1)
    item: str | None = Field(default=None, min_length=1)
    available: str | None = Field(default=None, min_length=1)
    published: str | None = Field(default=None, min_length=1)
    features: dict[str, Kind] | None = None

    @model_validator(mode="after")
    def _needs_a_path(self) -> "CatalogueSettings":
        if self.path is None and (self.item or self.available or self.published or self.features):
            raise ValueError("The catalogue's columns are named, but not its file. Set catalogue.path")
        return self
