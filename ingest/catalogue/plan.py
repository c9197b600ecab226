"""Finds the catalogue's files, and the role of each of their columns."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass

from ...common.errors import InputError
from ..logs.columns import spellings_of
from ..logs.detection.advice import list_names
from ..logs.detection.names import fold, usual_names
from ..logs.files import FoundFile, find_files, read_errors
from ..logs.formats.decoding import advise_encoding, words_outside_utf8
from ..logs.formats.dialect import Dialect
from ..logs.formats.layout import Layout, read_layout
from ..logs.settings import LogSettings
from .settings import NO_COLUMN, CatalogueSettings, Kind
from .stock import suggests_stock

TITLES = ("title", "name", "headline")


@dataclass(frozen=True)
class CataloguePlan:
    layouts: dict[str, Layout]
    item: str
    available: str | None
    stock: list[str]
    """Where no column is known to say what is available, those that may."""
    published: str | None
    features: dict[str, Kind | None]
    filters: dict[str, str]
    title: str | None

    @property
    def names(self) -> list[str]:
        names = [
            self.item,
            self.available,
            *self.stock,
            self.published,
            self.title,
            *self.features,
            *self.filters.values(),
        ]
        return list(dict.fromkeys(filter(None, names)))


def catalogue_files(path: str) -> list[FoundFile]:
    try:
        files = find_files([path])
    except InputError as error:
        raise InputError(f"Cannot read catalogue.path. {str(error).replace('log file', 'file')}") from None
    return [file for file in files if not file.is_paperwork] or files


def plan_catalogue(
    settings: CatalogueSettings, item_column: str, options: LogSettings | None = None
) -> CataloguePlan | None:
    """Checks the headers, and no more. `item_column` is the name that the logs have for the item."""
    if settings.path is None:
        return None
    wanted = [settings.item or item_column, *(settings.features or ())]
    layouts = {
        file.path: _layout(file.path, wanted, settings, options) for file in catalogue_files(settings.path)
    }
    (path, layout), first_row = next(iter(layouts.items())), []
    if not settings.column_names and (dialect := layout.dialect) and _is_data(dialect, wanted[0]):
        first_row, names = list(dialect.header), [f"column_{n + 1}" for n in range(len(dialect.header))]
        named = settings.model_copy(update={"column_names": names, "delimiter": dialect.delimiter})
        layouts = {each: _layout(each, wanted, named, options) for each in layouts}
        layout = layouts[path]
        logging.getLogger(__name__).warning(
            "%s has no header, so its columns are called column_1 and so on. To name them, set "
            "catalogue.column_names.",
            path,
        )
    header = layout.header
    if odd := [other for other, each in layouts.items() if set(each.header) != set(header)]:
        raise InputError(
            f"{odd[0]} has other columns than {path}. Keep catalogue.path for the catalogue alone, or if the "
            "files have no header, set catalogue.column_names."
        )

    def find(key: str, name: str, fallbacks: Sequence[str] = ()) -> str:
        by_first_cell = [header[first_row.index(name)]] if name in first_row else []
        if found := [*spellings_of(name, header), *by_first_cell, *fallbacks]:
            return found[0]
        raise InputError(_explain(path, layout, key, name, settings))

    # What a cell holds as JSON or as a map is read only where it is named.
    stored = [name for name in header if not (name in layout.fields and layout.fields[name].is_entry)]
    single = [name for name in stored if not layout.list_of(name)]
    usual = [*usual_names("item", single), *spellings_of("id", single), *spellings_of("g:id", single)]
    usual.sort(key=lambda name: fold(name) == "aid")  # Here it is as likely an author's.
    item = find("item", wanted[0], [] if settings.item else usual + header[: bool(first_row)])
    available = next(iter(spellings_of("available", header)), None)
    if settings.available:
        is_off = settings.available == NO_COLUMN and not spellings_of(NO_COLUMN, header)
        available = None if is_off else find("available", settings.available)
    published = next(iter(spellings_of("published", header)), None)
    published = find("published", settings.published) if settings.published else published
    features: dict[str, Kind | None] = {name: None for name in stored if name not in (item, available, "")}
    if settings.features is not None:
        features = {find("features", name): kind for name, kind in settings.features.items()}
    filters = {name: find("filters", name) for name in settings.filters}
    # A column that the settings give another use is left to that.
    free = [name for name in stored if name not in (item, "", *filters.values()) and not features.get(name)]
    stock = [name for name in free if name in features or suggests_stock(name)]
    return CataloguePlan(
        layouts,
        item,
        available,
        [] if available or settings.available else stock,
        published,
        features,
        filters,
        next((found for name in TITLES for found in spellings_of(name, single) if found != item), None),
    )


def _layout(path: str, wanted: list[str], settings: CatalogueSettings, options: LogSettings | None) -> Layout:
    def likeness(header: Sequence[str]) -> int:
        return sum(bool(spellings_of(name, header)) for name in wanted)

    with read_errors(path):
        own = LogSettings(
            encoding=settings.encoding, delimiter=settings.delimiter, column_names=settings.column_names
        )
        # The logs' code page is the catalogue's too, unless that is plainly in UTF-8.
        if not own.encoding and options and options.encoding and words_outside_utf8(path):
            own = own.model_copy(update={"encoding": options.encoding})
        try:
            return read_layout(path, likeness, own)
        except InputError as error:
            raise InputError(re.sub(r"\blogs\.(?=encoding|column_names)", "catalogue.", str(error))) from None


def _is_data(dialect: Dialect, item: str) -> bool:
    """Whether the first line is a row like the others: its id looks like theirs, and no name is an id's."""
    header, rows = dialect.header, [row for row in dialect.first_rows if tuple(row) != dialect.header]
    if not rows or usual_names("item", header) or spellings_of("id", header):
        return False
    columns = list(zip(*rows, strict=True))
    place = next(map(header.index, spellings_of(item, header)), 0)
    first, ids = header[place], columns[place]
    if any(
        all(map(_has_digit, cells)) and not _has_digit(name)
        for name, cells in zip(header, columns, strict=True)
    ):
        return False
    lengths = set(map(len, ids))
    if _has_digit(first):
        # pandas numbers the columns of a frame that has no names.
        is_numbering = header == tuple(map(str, range(len(header)))) and len(header) > 1
        return not is_numbering and (
            _shape(first) in map(_shape, ids) or (lengths == {len(first)} and len(first) >= 8)
        )
    recurs = any(name and name in cells for name, cells in zip(header, columns, strict=True))
    return recurs and min(lengths) <= len(first) <= max(lengths)


def _has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))


def _shape(text: str) -> str:
    return re.sub(r"\d+", "0", text)


def _explain(path: str, layout: Layout, key: str, name: str, settings: CatalogueSettings) -> str:
    message = f"{path} has no column {name!r}. Set catalogue.{key} to match: {list_names(layout.header)}."
    if any("\ufffd" in each for each in layout.header):
        return f"{path} has no column {name!r}, and is not in UTF-8: {advise_encoding(path, 'catalogue')}"
    if key == "item" and not settings.column_names and layout.dialect:
        return (
            f"{message}\n  If those are the first item's values, there is no header. Then name all the "
            "columns in order instead, with item_id for the ids: --set catalogue.column_names=item_id,..."
        )
    return message
