"""Says what a catalogue holds and how it was understood."""

from dataclasses import dataclass

from ..logs.settings import LogSettings
from .cells import guess_kind
from .reader import read_catalogue
from .settings import CatalogueSettings


@dataclass(frozen=True)
class CatalogueSummary:
    items: int
    available: int
    features: dict[str, str]  # each column's kind


def inspect_catalogue(
    settings: CatalogueSettings, item_column: str, options: LogSettings
) -> CatalogueSummary | None:
    if (table := read_catalogue(settings, item_column, options)) is None:
        return None
    kinds = {
        name: str(table.kinds.get(name) or guess_kind(name, values)) for name, values in table.columns.items()
    }
    return CatalogueSummary(len(table.ids), int(table.available.sum()), kinds)
