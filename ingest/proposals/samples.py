"""What the columns of a file seem to hold, by its first rows, before they have roles."""

import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from ...common.errors import InputError
from ..logs.columns import Roles
from ..logs.first_rows import FirstRows
from ..logs.inputs import open_log
from ..logs.list_rules import may_be_lists
from ..logs.settings import LogSettings
from ..logs.usual_names import usual_names
from ..sql.expressions import find_column, with_expressions
from ..tables.cells import SAMPLE_ROWS, flat_lists, is_among, is_list
from ..tables.files import NotATableError
from ..tables.folders import FoundFile
from ..tables.table import Table
from ..tables.text import Likeness
from ..values.dates import NO_TIME
from ..values.ids import parse_ids
from ..values.lists import ListRule, Lists, to_lists
from ..values.nulls import NOT_AVAILABLE, NULLS
from ..values.numerals import parse_numbers
from ..values.time_rules import compact_readings, time_rule
from ..values.times import TimeRule, parse_times

MAX_CATEGORIES = 50
_CALENDAR_START = 631_152_000 * 10**6  # 1990


class Sample:
    """A name may be spelt as in the settings, or be an expression."""

    def __init__(self, table: Table, options: LogSettings) -> None:
        self.table, self.options, self.path, self.header = table, options, table.path, table.header
        self._starts: dict[str, pa.Array] = {}

    def has(self, name: str) -> bool:
        return bool(find_column(name, self.header))

    def list_of(self, name: str) -> str | None:
        table, names = self._with([name])
        return table.list_of(names[0])

    def named(self, role: str, names: Sequence[str]) -> list[str]:
        """The usual names for the role, and then such as `item_id_list`, if those do hold lists."""
        stems = {name: re.sub(r"(?i)[\W_]*(list|seq|sequence)$", "", name) for name in names}
        lists = [name for name, stem in stems.items() if stem != name and usual_names(role, [stem])]
        return list(dict.fromkeys([*usual_names(role, names), *filter(self.holds_lists, lists)]))

    def start(self, name: str) -> pa.Array:
        if name not in self._starts:
            table, names = self._with([name])
            self._starts[name] = (
                flat_lists(table.first(names[0])) if self.has(name) else pa.array([], pa.string())
            )
        return self._starts[name]

    def lists(self, name: str) -> Lists:
        separator = self.options.list_separator
        return to_lists(self.start(name)[:SAMPLE_ROWS], ListRule(separator != "none", separator))

    def values(self, name: str) -> pa.Array:
        """The first that are not empty, as text."""
        values = parse_ids(self.lists(name).values)[0]
        return values.filter(pa.array(~is_among(values, ("", *NULLS))))

    def numbers(self, name: str) -> np.ndarray:
        """With NaN for a cell that is no number under either decimal mark."""
        values = self.values(name)
        if pa.types.is_duration(self.start(name).type):
            values = self.start(name).drop_null()
        elif len(values):
            values = values.filter(pa.array(~is_among(values, NOT_AVAILABLE)))
        return np.asarray(np.fmin(parse_numbers(values, "."), parse_numbers(values, ",")))

    def times(self, name: str) -> np.ndarray:
        """Those that can be read. The reader asks later about the order of day and month."""
        whole = self.start(name)[:SAMPLE_ROWS]
        for cells in ([] if is_list(whole) else [whole]) + [self.values(name)]:
            for day_first in (True, False):
                with contextlib.suppress(InputError):
                    given = TimeRule(self.options.time_format or "", day_first=day_first)
                    times = parse_times(cells, time_rule("", iter([cells]), given))
                    if (times != NO_TIME).sum() > len(cells) / 2:
                        return np.asarray(times[times != NO_TIME])
        return next(iter(compact_readings(self.values(name)).values()), np.zeros(0, np.int64))

    def holds_dates(self, name: str) -> bool:
        return bool(len(times := self.times(name)) and np.median(times) > _CALENDAR_START)

    def holds_words(self, name: str) -> bool:
        return 0 < len(numbers := self.numbers(name)) >= 2 * np.isfinite(numbers).sum()

    def holds_categories(self, name: str) -> bool:
        return 0 < len(self.values(name).unique()) <= MAX_CATEGORIES

    def holds_lists(self, name: str) -> bool:
        separator = self.options.list_separator
        return separator != "none" and (separator is not None or may_be_lists(self.start(name)[:SAMPLE_ROWS]))

    def is_beside(self, name: str, item: str) -> bool:
        """Whether the items come in lists, and the column has a value for each of them."""
        if (own := self.list_of(name)) and (items := self.list_of(item)):
            return f"{own}.".startswith(f"{items}.") or f"{items}.".startswith(f"{own}.")
        if not (self.holds_lists(item) and self.holds_lists(name)):
            return False
        sizes, shown = self.lists(name).sizes, self.lists(item).sizes
        return len(sizes) == len(shown) and bool(((sizes == shown) | (sizes == 0)).mean() >= 0.9)

    def impressions(self, item: str, names: Sequence[str]) -> Iterator[list[pa.Array]]:
        """Of the whole file, the columns with a value for each impression."""
        if all(map(self.has, [item, *names])):
            table, (item, *names) = self._with([item, *names])
            roles = Roles(None, item, None, (), tuple(names), None, None, kind="unrewarded")
            for cells in FirstRows(table, roles, self.options).impressions():
                yield [parse_ids(cells.columns[name])[0] for name in names]

    def frame(self, item: str, names: Sequence[str]) -> pd.DataFrame:
        """The first impressions, as text."""
        columns = next(self.impressions(item, names), itertools.repeat(pa.array([], pa.string())))
        return pd.DataFrame({name: values.to_pandas() for name, values in zip(names, columns, strict=False)})

    def _with(self, names: Sequence[str]) -> tuple[Table, list[str]]:
        """The table that has the names, and its own spelling of each."""
        spelt = [next(iter(find_column(name, self.header)), name) for name in names]
        options, found = self.options, filter(self.has, spelt)
        return with_expressions(self.table, found, (), options.timezone, options.decimal_mark), spelt


def open_samples(files: Sequence[FoundFile], likeness: Likeness, options: LogSettings) -> list[Sample]:
    """The files that hold tables, the largest first."""
    samples, errors = [], []
    for file in sorted(files, key=lambda file: -file.size):
        try:
            samples.append(Sample(open_log(file, likeness, options), options))
        except NotATableError as error:
            errors.append(error)
    if not samples:
        raise errors[0]
    return samples
