"""Reads the catalogue or the table of users, in any format that logs may have, into one row for each id."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...common.errors import InputError
from ..logs.settings import Kind, LogSettings
from ..tables.cells import flat_lists, is_empty, is_list, list_sizes
from ..tables.files import advise_encoding, open_stream, read_errors
from ..tables.names import fold
from ..tables.parquet import Parquet
from ..tables.table import Table
from ..values.ids import parse_ids, were_rounded
from ..values.lists import to_lists
from .cleaning import check_encoding, clean_feature
from .plan import CataloguePlan, catalogue_files, plan_catalogue
from .published import read_published
from .repeats import one_row_each
from .settings import AnyTable
from .stock import guess_stock, read_stock

_TOTALS = ("total", "totals", "grandtotal", "sum")  # A spreadsheet may end with such a row.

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


def catalogue_digest(settings: AnyTable) -> str:
    content = hashlib.sha256()
    for file in catalogue_files(settings.path, settings.SECTION) if settings.path else ():
        with read_errors(file.path), open_stream(file.path) as stream:
            while block := stream.read(1 << 20):
                content.update(block)
    return content.hexdigest()


def read_catalogue(settings: AnyTable, item_column: str, options: LogSettings) -> CatalogueTable | None:
    if not (plan := plan_catalogue(settings, item_column, options)):
        return None
    path, batches = (
        str(settings.path),
        [batch for each in plan.tables for batch in _read_file(each, plan, settings)],
    )
    if not batches:
        raise InputError(f"There are no rows in {settings.NOUN}, {path}. Check the export.")
    available = np.concatenate([flags for _, flags in batches])
    columns = {name: _joined([cells[name] for cells, _ in batches]) for name in plan.names}
    if fold(columns[plan.item][-1].as_py()) in _TOTALS:
        columns, available = {name: values[:-1] for name, values in columns.items()}, available[:-1]
    stock = guess_stock(path, {name: columns[name] for name in plan.stock})
    columns, available = one_row_each(
        path, columns, plan.item, stock | {plan.available or "": available}, settings
    )
    kinds = {name: kind for name, kind in plan.features.items() if kind}
    features = {name: columns[name] for name in plan.features if name not in stock}
    published = None
    if name := plan.published:
        try:
            published = read_published(columns[name], options, f"{path}: column {name!r}")
        except InputError as error:
            if getattr(settings, "published", None):
                raise
            logger.warning("%s Until then, items are dated by their first impressions.", error)
        else:
            features = {
                other: values for other, values in features.items() if other != name or other in kinds
            }
    text = plan.tables[0].text
    prefers_comma = options.decimal == "comma" or bool(text and text.delimiter == ";")
    features = {
        name: clean_feature(f"{path}: column {name!r}", name, values, kinds.get(name), prefers_comma)
        for name, values in features.items()
    }
    filters = {name: columns[found] for name, found in plan.filters.items()}
    titles = columns[plan.title] if plan.title and not is_list(columns[plan.title]) else None
    return CatalogueTable(path, columns[plan.item], available, features, kinds, published, filters, titles)


def _read_file(
    table: Table, plan: CataloguePlan, settings: AnyTable
) -> list[tuple[dict[str, pa.Array], np.ndarray]]:
    """A skipped row would withdraw its item unnoticed, so any bad row is an error."""
    path, batches, odd = table.path, [], dict[str, int]()
    required = [
        plan.item,
        plan.available,
        *plan.filters.values(),
        *(name for name, kind in plan.features.items() if kind),
    ]
    may_ask = not settings.encoding and not isinstance(table.source, Parquet)

    def refuse(rows: Sequence[int] | np.ndarray, problem: str) -> None:
        if len(rows):
            raise InputError(f"{path}, row {min(rows)}, {problem}. Fix that row of {settings.NOUN}.")

    with read_errors(path):
        for cells in table.read(plan.names):
            for row, reason in sorted((cells.broken | cells.faults).items()):
                if row in cells.broken or reason.startswith(tuple(f"{name} " for name in required)):
                    refuse([row], reason)
                odd.setdefault(reason, row)
            if is_list(cells.columns[plan.item]):
                raise InputError(
                    f"{path}: column {plan.item!r} holds lists. Give it a row for each {settings.KEY}."
                )
            ids, damaged = parse_ids(cells.columns[plan.item])
            if damaged.any() and may_ask and table.text:
                refuse(
                    cells.rows[damaged],
                    f"has a damaged {plan.item}, unless this reads it: "
                    f"{advise_encoding(path, settings.SECTION)}",
                )
            refuse(
                cells.rows[is_empty(ids) | damaged | were_rounded(ids)],
                f"has an empty or damaged {plan.item}",
            )
            flags = np.full(len(ids), np.nan)
            if name := plan.available:
                flags = read_stock(name, flat_lists(cells.columns[name]))
                # The row of a variant or of an image may leave it empty.
                is_spared = is_empty(cells.columns[name]) & (settings.repeats == "variants")
                refuse(
                    cells.rows[np.isnan(flags) & ~is_spared],
                    f"needs true or false, a number, or a word such as `in stock`, in {name}",
                )
            columns = {name: _plain(flat_lists(values)) for name, values in cells.columns.items()}
            batches.append((columns, flags))
        for name in plan.names if batches else ():
            values = _joined([columns[name] for columns, _ in batches])
            check_encoding(
                path, name, values, name in plan.filters.values(), settings.SECTION if may_ask else ""
            )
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
    filled = [part for part in parts if len(to_lists(part).values)]
    if len(types := {part.type for part in filled}) > 1:
        kind = pa.large_list(pa.string())
        found = (to_lists(part) for part in parts)
        parts = [
            pa.LargeListArray.from_arrays(np.append(0, np.cumsum(each.sizes)), parse_ids(each.values)[0])
            for each in found
        ]
    else:
        kind = types.pop() if types else pa.string()
    blank = pa.scalar("" if kind == pa.string() else [], kind)
    return pa.concat_arrays([part if part.type == kind else pa.repeat(blank, len(part)) for part in parts])
