"""Finds the files of the catalogue or of the users, and the role of each of their columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ...common.errors import InputError
from ..logs.settings import Kind, LogSettings
from ..logs.usual_names import usual_names
from ..sql.expressions import find_column, why_no_expression, with_expressions
from ..tables.files import advise_encoding, find_files, read_errors, words_outside_utf8
from ..tables.folders import FoundFile
from ..tables.names import fold, list_names, setting, spellings_of
from ..tables.table import Table, TextSettings, open_table
from .settings import NO_COLUMN, AnyTable, CatalogueSettings
from .stock import suggests_stock

TITLES = ("title", "name", "headline")


@dataclass(frozen=True)
class CataloguePlan:
    tables: list[Table]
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


def catalogue_files(path: str, section: str) -> list[FoundFile]:
    try:
        files = find_files([path])
    except InputError as error:
        raise InputError(f"Cannot read {section}.path. {str(error).replace('log file', 'file')}") from None
    return [file for file in files if not file.is_paperwork] or files


def plan_catalogue(
    settings: AnyTable, item_column: str, options: LogSettings | None = None
) -> CataloguePlan | None:
    """Checks the headers, and no more. `item_column` is the name that the logs have for the item."""
    if settings.path is None:
        return None
    wanted = [settings.key_column or item_column, *(settings.features or ())]
    options = options or LogSettings()
    tables = [
        _open(file, wanted, settings, options) for file in catalogue_files(settings.path, settings.SECTION)
    ]
    table, header = tables[0], tables[0].header
    if odd := [other.path for other in tables if set(other.header) != set(header)]:
        raise InputError(
            f"{odd[0]} has other columns than {table.path}. Keep {settings.SECTION}.path for {settings.NOUN} "
            f"alone, or if the files have no header, set {settings.SECTION}.column_names."
        )

    def find(key: str, name: str, fallbacks: Sequence[str] = ()) -> str:
        found = [*find_column(name, header), *fallbacks]
        if not found or (key == settings.KEY and _is_data(table, found[0], settings)):
            raise InputError(_explain(table, key, name, settings))
        return found[0]

    # What a cell holds as JSON or as a map is read only where it is named.
    stored = [name for name in header if not table.is_entry(name)]
    single = [name for name in stored if not table.list_of(name)]
    usual = [*usual_names(settings.KEY, single), *spellings_of("id", single), *spellings_of("g:id", single)]
    usual.sort(key=lambda name: fold(name) == "aid")  # Here it is as likely an author's.
    item = find(settings.KEY, wanted[0], [] if settings.key_column else usual)
    features: dict[str, Kind | None] = {name: None for name in stored if name not in (item, "")}
    if settings.features is not None:
        features = {find("features", name): kind for name, kind in settings.features.items()}

    def with_columns(plan: CataloguePlan) -> CataloguePlan:
        zone, decimal = options.timezone, options.decimal_mark
        return replace(
            plan, tables=[with_expressions(each, plan.names, (), zone, decimal) for each in tables]
        )

    if not isinstance(settings, CatalogueSettings):
        return with_columns(CataloguePlan(tables, item, None, [], None, features, {}, None))
    available = next(iter(spellings_of("available", header)), None)
    if settings.available:
        is_off = settings.available == NO_COLUMN and not spellings_of(NO_COLUMN, header)
        available = None if is_off else find("available", settings.available)
    published = next(iter(spellings_of("published", header)), None)
    published = find("published", settings.published) if settings.published else published
    features = {name: kind for name, kind in features.items() if kind or name != available}
    filters = {name: find("filters", name) for name in settings.filters}
    # A column that the settings give another use is left to that.
    free = [name for name in stored if name not in (item, "", *filters.values()) and not features.get(name)]
    stock = [name for name in free if name in features or suggests_stock(name)]
    plan = CataloguePlan(
        tables,
        item,
        available,
        [] if available or settings.available else stock,
        published,
        features,
        filters,
        next((found for name in TITLES for found in spellings_of(name, single) if found != item), None),
    )
    return with_columns(plan)


def _open(file: FoundFile, wanted: list[str], settings: AnyTable, options: LogSettings) -> Table:
    def likeness(header: Sequence[str]) -> int:
        return sum(bool(spellings_of(name, header)) for name in wanted)

    with read_errors(file.path):
        # The logs' code page is the catalogue's too, unless that is plainly in UTF-8.
        encoding = settings.encoding or (
            options.encoding if options.encoding and words_outside_utf8(file.path) else None
        )
    try:
        return open_table(
            file, likeness, TextSettings(encoding, settings.delimiter, tuple(settings.column_names))
        )
    except InputError as error:
        raise InputError(
            re.sub(r"\blogs\.(?=encoding|column_names)", f"{settings.SECTION}.", str(error))
        ) from None


def _is_data(table: Table, item: str, settings: AnyTable) -> bool:
    """Naming the ids by their first cell would lose that item. Such a name looks like the ids below it."""
    if (
        not (text := table.text)
        or settings.column_names
        or item not in text.header
        or fold(item).endswith("id")
    ):
        return False
    columns = list(zip(*(row for row in text.first_rows if tuple(row) != text.header), strict=True))
    shapes = {re.sub(r"\d+", "0", cell) for cell in (columns[text.header.index(item)] if columns else ())}
    recurs = any(name and name in cells for name, cells in zip(text.header, columns, strict=False))
    is_numbering = text.header == tuple(map(str, range(len(text.header))))  # as pandas writes no names
    return not is_numbering and (
        re.sub(r"\d+", "0", item) in shapes or (recurs and len(item) in map(len, shapes))
    )


def _explain(table: Table, key: str, name: str, settings: AnyTable) -> str:
    path, header, section = table.path, table.header, settings.SECTION
    if any("\ufffd" in each for each in header):
        return f"{path} has no column {name!r}, and is not in UTF-8: {advise_encoding(path, section)}"
    message = f"{path} has no column {name!r}. Set {section}.{key} to match: {list_names(header)}."
    if key == settings.KEY and not settings.column_names and table.text:
        names = [f"{key}_id", *(f"column_{place}" for place in range(2, len(table.text.header) + 1))]
        message += (
            f"\n  If those are the first {key}'s values, there is no header. Then name all the columns in "
            f"order instead: {setting(f'{section}.column_names', ','.join(names))}"
        )
    return f"{message} {why_no_expression(name, header)}".rstrip()
