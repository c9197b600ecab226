"""Reads the columns of a file, before they have roles."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from ....common.errors import InputError
from ..cells import SAMPLE_ROWS, flat_lists, is_empty, is_list
from ..columns import Roles, spellings_of
from ..files import read_errors
from ..formats.layout import read_cells, read_layout
from ..matching import check_has_header
from ..settings import LogSettings
from ..values.ids import parse_ids
from ..values.lists import ListRule, Lists, to_lists
from ..values.nulls import NOT_AVAILABLE, NULLS, blank
from ..values.numerals import parse_numbers
from .first_rows import FirstRows


class SampleRows:
    """`likeness` scores a line of a text file as its header."""

    def __init__(self, path: str, likeness: Callable[[Sequence[str]], int], options: LogSettings) -> None:
        with read_errors(path):
            self._layout = read_layout(path, likeness, options)
        check_has_header(path, self._layout, options)
        self.may_lack_header = self._layout.dialect is not None and not options.column_names
        self.path, self.header, self.options = path, self._layout.header, options
        dialect = self._layout.dialect
        outer = {field.keys[0] for field in dialect.fields.values()} if dialect else set()
        self.leaves = [name for name in self.header if name not in outer]  # without the cells that hold JSON
        separator = options.list_separator
        self._rule = ListRule() if separator == "none" else ListRule(in_text=True, separator=separator)
        self._starts: dict[str, pa.Array] = {}

    def has(self, name: str) -> bool:
        return bool(spellings_of(name, self.header))

    def split_lists_at(self, separator: str) -> None:
        self.options = self.options.model_copy(update={"list_separator": separator})
        self._rule = ListRule(in_text=True, separator=separator)

    def list_of(self, name: str) -> str | None:
        return self._layout.list_of(self._spelling(name))

    def is_entry(self, name: str) -> bool:
        return name in self._layout.fields and self._layout.fields[name].is_entry

    def all_values(self, name: str, with_empty: bool = False) -> Iterator[pa.Array]:
        """Of the whole file, with lists laid end to end. `with_empty` is for a column that holds none."""
        for cells in map(flat_lists, self._cells(name)):
            yield cells if with_empty and not is_list(cells) else to_lists(cells, self._rule).values

    def impressions(self, item: str, names: Sequence[str]) -> Iterator[dict[str, pa.Array]]:
        """The columns, with a value for each impression."""
        stored = tuple(map(self._spelling, names))
        if not all(map(self.has, [item, *names])):
            return
        roles = Roles(None, self._spelling(item), None, (), stored, None, None, kind="unrewarded")
        with read_errors(self.path):
            for cells in FirstRows(self.path, self._layout, roles, self.options).impressions():
                yield {name: cells.columns[spelling] for name, spelling in zip(names, stored, strict=True)}

    def table(self, item: str, names: Sequence[str]) -> pd.DataFrame:
        """The first impressions, as text."""
        columns = next(self.impressions(item, names), dict.fromkeys(names, pa.array([], pa.string())))
        return pd.DataFrame({name: parse_ids(values)[0].to_pandas() for name, values in columns.items()})

    def values(self, name: str) -> pa.Array:
        """The first that are not empty."""
        values = blank(self._lists(name).values)
        return values.filter(pa.array(~is_empty(values)))

    def count(self, name: str) -> tuple[int, int]:
        """Of the first values: how many differ, and how many there are."""
        return len(self.values(name).unique()), len(self.values(name))

    def _spelling(self, name: str) -> str:
        return next(iter(spellings_of(name, self.header)), name)

    def _cells(self, name: str) -> Iterator[pa.Array]:
        names = spellings_of(name, self.header)[:1]
        with read_errors(self.path):
            for source in self._layout.sources if names else ():
                for cells in read_cells(self.path, source, names, self._layout.in_path):
                    yield cells.columns[names[0]]

    def start(self, name: str, rows: int | None = SAMPLE_ROWS) -> pa.Array:
        """No cells, if the column cannot be read."""
        if name not in self._starts:
            self._starts[name] = pa.array([], pa.string())
            with contextlib.suppress(InputError, StopIteration):
                cells = flat_lists(next(self._cells(name)))
                if not pa.types.is_nested(cells.type.value_type if is_list(cells) else cells.type):
                    self._starts[name] = cells
        return self._starts[name][:rows]

    def _lists(self, name: str) -> Lists:
        return to_lists(self.start(name), self._rule)

    def numbers(self, name: str) -> np.ndarray:
        """Of the filled cells, with NaN for those that are no number under either decimal mark."""
        values = blank(self._lists(name).values, (*NULLS, *NOT_AVAILABLE))
        numbers = np.fmin(parse_numbers(values, "."), parse_numbers(values, ","))
        return np.asarray(numbers[~is_empty(values)])
