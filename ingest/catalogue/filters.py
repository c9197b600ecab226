"""Turns the columns of `catalogue.filters` into the terms that a request may require."""

import numpy as np
import pyarrow as pa

from ...models.data.filters import ItemFilters
from ..tables.cells import is_list
from .cells import entries_of, guess_kind
from .reader import CatalogueTable


def filters_of(catalogue: CatalogueTable, places: pa.Array) -> ItemFilters:
    """`places` is each vocabulary row's place in the catalogue."""
    terms, none = list[str](), np.zeros(0, np.int64)
    rows, codes = [none], [none]
    for column, listed in catalogue.filters.items():
        holders, values = _entries(column, listed, places, catalogue)
        encoded = pa.array(values, pa.string()).dictionary_encode()
        count = max(len(encoded.dictionary), 1)
        holders, found = np.divmod(np.unique(holders * count + encoded.indices.to_numpy()), count)
        rows.append(holders)
        codes.append(found + len(terms))
        terms += [f"{column}={value}" for value in encoded.dictionary.to_pylist()]
    return ItemFilters(
        list(catalogue.filters), terms, *(np.concatenate(x).astype("i4") for x in (rows, codes))
    )


def _entries(
    column: str, listed: pa.Array, places: pa.Array, catalogue: CatalogueTable
) -> tuple[np.ndarray, np.ndarray]:
    """Text that only looks like a list, such as `Home, Garden`, matches both whole and in its parts."""
    values, where = listed.take(places), f"{catalogue.path}: column {column!r}"
    if is_list(values):
        return entries_of(values, True, False, where)
    values = values.fill_null("")
    whole = entries_of(values, False, False, where)
    if (catalogue.kinds.get(column) or guess_kind(column, listed)) != "categories":
        return whole
    parts = entries_of(values, True, False, where)
    return np.append(whole[0], parts[0]), np.append(whole[1], parts[1])
