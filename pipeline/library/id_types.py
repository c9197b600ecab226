"""Ids are text inside the model. This gives them back in the type that they came in, so that they join."""

import contextlib
import uuid
from collections.abc import Sequence
from numbers import Real
from typing import Any

import pandas as pd
import pyarrow as pa

from ...ingest.catalogue.plan import CataloguePlan
from ...ingest.frames import Frame, named_columns, to_arrow
from ...ingest.logs.plan import LogPart
from ...ingest.tables.cells import is_list, tidy
from ...ingest.values.ids import parse_ids


def id_column(frame: Frame | None, part: LogPart, name: str) -> pd.Series:
    """The caller's own column, or else the first ids as the reader finds them, out of their lists."""
    for column, values in () if frame is None or part.lists.in_text else named_columns(frame):
        if column == name and not is_list(to_arrow(values)):
            return values if isinstance(values, pd.Series) else _to_pandas(values)
    return _to_pandas(next(part.cells()).columns[name])


def listed_ids(plan: CataloguePlan) -> pd.Series:
    return _to_pandas(next(plan.tables[0].read([plan.item])).columns[plan.item])


def _to_pandas(values: pa.Array | pa.ChunkedArray) -> pd.Series:
    if pa.types.is_dictionary(values.type):  # Polars' codes are unsigned, and pandas takes none such.
        values = values.cast(pa.dictionary(pa.int32(), values.type.value_type, values.type.ordered))
    return values.drop_null().to_pandas()


def ids_like(texts: Sequence[str], column: pd.Series) -> pd.Series:
    """An id that the column's type cannot hold, such as `new` among integers, widens the result."""
    originals = column.dropna().drop_duplicates()
    array = to_arrow(originals)
    array = pa.concat_arrays(array.chunks) if isinstance(array, pa.ChunkedArray) else array
    known = dict(zip(parse_ids(tidy(array))[0].to_pylist(), originals.astype(object), strict=True))
    example = next(iter(known.values()), "")
    codes, distinct = pd.factorize(pd.Series(texts, dtype=object))
    values = pd.Series(
        [known[text] if text in known else _like(text, example) for text in distinct], dtype=object
    )
    return _with_dtype(values, column.dtype).take(codes).reset_index(drop=True)


def _like(text: str, example: Any) -> Any:
    """For an id that the column does not hold."""
    with contextlib.suppress(ValueError):
        if isinstance(example, bytes):
            return text.encode()
        if isinstance(example, uuid.UUID):
            return uuid.UUID(text)
        if isinstance(example, Real) and str(int(text)) == text:
            return int(text)
    return text


def _with_dtype(values: pd.Series, dtype: Any) -> pd.Series:
    if isinstance(dtype, pd.CategoricalDtype):
        new = values[~values.isin(dtype.categories)].tolist()
        return values.astype(pd.CategoricalDtype([*dtype.categories, *new], dtype.ordered) if new else dtype)
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        if (typed := values.astype(dtype)).astype(object).equals(values):
            return typed
    return values.infer_objects()
