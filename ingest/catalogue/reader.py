"""Reads the catalogue's file, in any format that logs may have, into one row for each item."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...common.errors import InputError
from ..logs.cells import is_empty, is_list
from ..logs.columns import spellings_of
from ..logs.detection.advice import list_names
from ..logs.detection.names import usual_names
from ..logs.files import FoundFile, find_files, open_file, read_errors
from ..logs.formats.layout import Layout, read_cells, read_layout
from ..logs.settings import LogSettings
from ..logs.values.ids import parse_ids
from ..logs.values.numerals import parse_numbers
from .published import read_published
from .settings import CatalogueSettings, Kind

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class CatalogueTable:
    path: str
    ids: pa.Array
    available: np.ndarray
    columns: dict[str, pa.Array]
    """Of text, or of lists."""
    kinds: dict[str, Kind]
    """As far as the settings give them."""
    published: np.ndarray | None
    filters: dict[str, pa.Array]
    """The columns that a request may filter on, under the names that the settings give them."""


@dataclass(frozen=True)
class CataloguePlan:
    layouts: dict[str, Layout]
    item: str
    available: str | None
    published: str | None
    features: dict[str, Kind | None]
    filters: dict[str, str]

    @property
    def names(self) -> list[str]:
        names = [self.item, self.available, self.published, *self.features, *self.filters.values()]
        return list(dict.fromkeys(filter(None, names)))


def catalogue_digest(path: str | None) -> str:
    content = hashlib.sha256()
    for file in _files(path) if path else ():
        with read_errors(file.path), open_file(file.path) as stream:
            while block := stream.read(1 << 20):
                content.update(block)
    return content.hexdigest()


def plan_catalogue(settings: CatalogueSettings, item_column: str) -> CataloguePlan | None:
    """Checks the headers, and no more. `item_column` is the name that the logs have for the item."""
    if settings.path is None:
        return None
    wanted = [settings.item or item_column, *(settings.features or ())]

    def likeness(header: Sequence[str]) -> int:
        return sum(bool(spellings_of(name, header)) for name in wanted)

    layouts = {}
    for file in _files(settings.path):
        with read_errors(file.path):
            layouts[file.path] = read_layout(file.path, likeness, LogSettings())
    (path, header), *others = ((path, layout.header) for path, layout in layouts.items())
    if odd := [other for other, names in others if set(names) != set(header)]:
        raise InputError(
            f"{odd[0]} has other columns than {path}. Keep catalogue.path for the catalogue alone."
        )

    def find(key: str, name: str, fallbacks: Sequence[str] = ()) -> str:
        if found := [*spellings_of(name, header), *fallbacks]:
            return found[0]
        raise InputError(
            f"{path} has no column {name!r}. Set catalogue.{key} to match: {list_names(header)}."
        )

    usual = [] if settings.item else [*usual_names("item", header), *spellings_of("id", header)]
    item = find("item", wanted[0], usual)
    available = next(iter(spellings_of("available", header)), None)
    available = find("available", settings.available) if settings.available else available
    published = next(iter(spellings_of("published", header)), None)
    published = find("published", settings.published) if settings.published else published
    features: dict[str, Kind | None] = {name: None for name in header if name not in (item, available, "")}
    if settings.features is not None:
        features = {find("features", name): kind for name, kind in settings.features.items()}
    filters = {name: find("filters", name) for name in settings.filters}
    return CataloguePlan(layouts, item, available, published, features, filters)


def read_catalogue(
    settings: CatalogueSettings, item_column: str, options: LogSettings
) -> CatalogueTable | None:
    """Of an item that is listed twice, the last row counts."""
    if not (plan := plan_catalogue(settings, item_column)):
        return None
    path, batches = str(settings.path), [batch for each in plan.layouts for batch in _read_file(each, plan)]
    if not batches:
        raise InputError(f"There are no rows in the catalogue, {path}. Check the export.")
    available = np.concatenate([flags for _, flags in batches])
    columns = {name: _joined(path, name, [cells[name] for cells, _ in batches]) for name in plan.names}
    is_last = ~pd.Index(columns[plan.item].to_numpy(zero_copy_only=False)).duplicated(keep="last")
    if not is_last.all():
        example = columns[plan.item][int(is_last.argmin())].as_py()
        logger.warning("The catalogue lists some items twice, such as %r. The last row counts.", example)
    columns = {name: values.filter(pa.array(is_last)) for name, values in columns.items()}
    kinds = {name: kind for name, kind in plan.features.items() if kind}
    features = {name: columns[name] for name in plan.features}
    published = None
    if name := plan.published:
        try:
            published = read_published(columns[name], options, f"{path}: column {name!r}")
        except InputError as error:
            if settings.published:
                raise
            logger.warning("%s Until then, items are dated by their first impressions.", error)
        else:
            features = {
                other: values for other, values in features.items() if other != name or other in kinds
            }
    filters = {name: columns[found] for name, found in plan.filters.items()}
    return CatalogueTable(path, columns[plan.item], available[is_last], features, kinds, published, filters)


def _files(path: str) -> list[FoundFile]:
    try:
        return find_files([path])
    except InputError as error:
        raise InputError(f"Cannot read catalogue.path. {str(error).replace('log ', '')}") from None


def _read_file(path: str, plan: CataloguePlan) -> list[tuple[dict[str, pa.Array], np.ndarray]]:
    """A skipped row would withdraw its item unnoticed, so any bad row is an error."""
    layout, batches = plan.layouts[path], []

    def refuse(rows: Sequence[int] | np.ndarray, problem: str) -> None:
        if len(rows):
            raise InputError(f"{path}, row {min(rows)}, {problem}. Fix that row of the catalogue.")

    with read_errors(path):
        for cells in (
            each for part in layout.sources for each in read_cells(path, part, plan.names, layout.in_path)
        ):
            for row, reason in sorted((cells.broken | cells.faults).items()):
                refuse([row], reason)
            for name in filter(None, (plan.item, plan.available)):
                if is_list(cells.columns[name]):
                    raise InputError(
                        f"{path}: column {name!r} holds lists. Give the catalogue a row for each item."
                    )
            ids, damaged = parse_ids(cells.columns[plan.item])
            refuse(cells.rows[is_empty(ids) | damaged], f"has an empty or damaged {plan.item}")
            flags = parse_numbers(cells.columns[plan.available], ".") if plan.available else np.ones(len(ids))
            refuse(cells.rows[np.isnan(flags)], f"needs true or false, or a number, in {plan.available}")
            columns = {name: _plain(values) for name, values in cells.columns.items()}
            batches.append((columns, flags > 0))
    return batches


def _plain(values: pa.Array) -> pa.Array:
    if not is_list(values):
        return parse_ids(values)[0]
    lengths = np.nan_to_num(pc.list_value_length(values).to_numpy(zero_copy_only=False))
    entries = values.flatten()
    entries = (
        entries.cast(pa.float32(), safe=False) if pa.types.is_floating(entries.type) else _plain(entries)
    )
    return pa.LargeListArray.from_arrays(np.append(0, np.cumsum(lengths)).astype(np.int64), entries)


def _joined(path: str, name: str, parts: list[pa.Array]) -> pa.Array:
    """A batch with nothing in a column cannot know that column's type."""
    filled = [not (len(part.flatten()) == 0 if is_list(part) else is_empty(part).all()) for part in parts]
    types = {part.type for part, is_filled in zip(parts, filled, strict=True) if is_filled}
    if len(types) > 1:
        raise InputError(f"{path}: column {name!r} mixes lists with other values. Write all its cells alike.")
    kind = types.pop() if types else pa.string()
    blank = pa.scalar("" if kind == pa.string() else [], kind)
    return pa.concat_arrays([part if part.type == kind else pa.repeat(blank, len(part)) for part in parts])
