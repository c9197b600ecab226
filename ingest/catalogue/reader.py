"""Reads the catalogue's file, in any format that logs may have, into one row for each item."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from ...common.errors import InputError
from ..logs.cells import flat_lists, is_empty, is_list, list_sizes
from ..logs.files import open_file, read_errors
from ..logs.formats.decoding import advise_encoding
from ..logs.formats.layout import read_cells
from ..logs.formats.parquet import RowGroups
from ..logs.settings import LogSettings
from ..logs.values.ids import parse_ids
from ..logs.values.lists import ListRule, to_lists
from .cleaning import check_encoding, clean_feature
from .plan import CataloguePlan, catalogue_files, plan_catalogue
from .published import read_published
from .settings import CatalogueSettings, Kind
from .stock import guess_stock, read_stock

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
    titles: pa.Array | None = None


def catalogue_digest(path: str | None) -> str:
    content = hashlib.sha256()
    for file in catalogue_files(path) if path else ():
        with read_errors(file.path), open_file(file.path) as stream:
            while block := stream.read(1 << 20):
                content.update(block)
    return content.hexdigest()


def read_catalogue(
    settings: CatalogueSettings, item_column: str, options: LogSettings
) -> CatalogueTable | None:
    """Of an item that is listed twice, the last row counts."""
    if not (plan := plan_catalogue(settings, item_column, options)):
        return None
    path, batches = (
        str(settings.path),
        [batch for each in plan.layouts for batch in _read_file(each, plan, settings)],
    )
    if not batches:
        raise InputError(f"There are no rows in the catalogue, {path}. Check the export.")
    available = np.concatenate([flags for _, flags in batches])
    columns = {name: _joined([cells[name] for cells, _ in batches]) for name in plan.names}
    is_last = ~pd.Index(columns[plan.item].to_numpy(zero_copy_only=False)).duplicated(keep="last")
    if not is_last.all():
        example = columns[plan.item][int(is_last.argmin())].as_py()
        logger.warning("The catalogue lists some items twice, such as %r. The last row counts.", example)
    columns = {name: values.filter(pa.array(is_last)) for name, values in columns.items()}
    kinds = {name: kind for name, kind in plan.features.items() if kind}
    stock = guess_stock(path, {name: columns[name] for name in plan.stock})
    available = np.logical_and.reduce([available[is_last], *stock.values()])
    features = {name: columns[name] for name in plan.features if name not in stock}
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
    dialect = next(iter(plan.layouts.values())).dialect
    prefers_comma = options.decimal == "comma" or bool(dialect and dialect.delimiter == ";")
    features = {
        name: clean_feature(f"{path}: column {name!r}", name, values, kinds.get(name), prefers_comma)
        for name, values in features.items()
    }
    filters = {name: columns[found] for name, found in plan.filters.items()}
    titles = columns[plan.title] if plan.title and not is_list(columns[plan.title]) else None
    return CatalogueTable(path, columns[plan.item], available, features, kinds, published, filters, titles)


def _read_file(
    path: str, plan: CataloguePlan, settings: CatalogueSettings
) -> list[tuple[dict[str, pa.Array], np.ndarray]]:
    """A skipped row would withdraw its item unnoticed, so any bad row is an error."""
    layout, batches, odd = plan.layouts[path], [], dict[str, int]()
    required = [
        plan.item,
        plan.available,
        *plan.filters.values(),
        *(name for name, kind in plan.features.items() if kind),
    ]
    may_ask = not settings.encoding and not any(isinstance(source, RowGroups) for source in layout.sources)

    def refuse(rows: Sequence[int] | np.ndarray, problem: str) -> None:
        if len(rows):
            raise InputError(f"{path}, row {min(rows)}, {problem}. Fix that row of the catalogue.")

    with read_errors(path):
        for cells in (
            each for part in layout.sources for each in read_cells(path, part, plan.names, layout.in_path)
        ):
            for row, reason in sorted((cells.broken | cells.faults).items()):
                if row in cells.broken or reason.startswith(tuple(f"{name} " for name in required)):
                    refuse([row], reason)
                odd.setdefault(reason, row)
            if is_list(cells.columns[plan.item]):
                raise InputError(
                    f"{path}: column {plan.item!r} holds lists. Give the catalogue a row for each item."
                )
            ids, damaged = parse_ids(cells.columns[plan.item])
            if damaged.any() and may_ask and layout.dialect:
                refuse(
                    cells.rows[damaged],
                    f"has a damaged {plan.item}, unless this reads it: {advise_encoding(path, 'catalogue')}",
                )
            refuse(cells.rows[is_empty(ids) | damaged], f"has an empty or damaged {plan.item}")
            flags = np.ones(len(ids))
            if name := plan.available:
                flags = read_stock(name, flat_lists(cells.columns[name]))
                refuse(
                    cells.rows[np.isnan(flags)],
                    f"needs true or false, a number, or a word such as `in stock`, in {name}",
                )
            columns = {name: _plain(flat_lists(values)) for name, values in cells.columns.items()}
            batches.append((columns, flags > 0))
        for name in plan.names if batches else ():
            values = _joined([columns[name] for columns, _ in batches])
            check_encoding(path, name, values, name in plan.filters.values(), may_ask)
    for reason, row in odd.items():
        logger.warning("%s, row %d: %s. Such a cell counts as empty.", path, row, reason)
    return batches


def _plain(values: pa.Array) -> pa.Array:
    if not is_list(values):
        return parse_ids(values)[0]
    entries = values.flatten()
    entries = (
        entries.cast(pa.float32(), safe=False) if pa.types.is_floating(entries.type) else _plain(entries)
    )
    return pa.LargeListArray.from_arrays(np.append(0, np.cumsum(list_sizes(values))), entries)


def _joined(parts: list[pa.Array]) -> pa.Array:
    """A batch cannot know that other batches hold lists in a column, or that theirs are of numbers."""
    filled = [part for part in parts if len(to_lists(part, ListRule()).values)]
    if len(types := {part.type for part in filled}) > 1:
        kind = pa.large_list(pa.string())
        found = (to_lists(part, ListRule()) for part in parts)
        parts = [
            pa.LargeListArray.from_arrays(np.append(0, np.cumsum(each.sizes)), parse_ids(each.values)[0])
            for each in found
        ]
    else:
        kind = types.pop() if types else pa.string()
    blank = pa.scalar("" if kind == pa.string() else [], kind)
    return pa.concat_arrays([part if part.type == kind else pa.repeat(blank, len(part)) for part in parts])
