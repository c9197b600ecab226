"""Says what the columns of a file seem to hold, before they have roles."""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from ....common.errors import InputError
from ..cells import SAMPLE_ROWS, flat_lists, is_empty, is_list
from ..columns import Roles, spellings_of
from ..files import FoundFile, read_errors
from ..formats.layout import read_cells, read_layout
from ..formats.sniffing import NotALogError
from ..matching import check_has_header
from ..settings import LogSettings
from ..values.dates import NO_TIME
from ..values.ids import parse_ids
from ..values.lists import ListRule, Lists, to_lists
from ..values.nulls import NOT_AVAILABLE, NULLS, blank
from ..values.numerals import parse_numbers
from ..values.times import TimeRule, parse_times
from .first_rows import FirstRows, hold_clocks
from .list_detection import are_labelled, may_be_lists
from .names import usual_names
from .time_detection import detect_time_rule
from .unlikely_times import compact_patterns

MAX_CATEGORIES = 50
_CALENDAR_START = 631_152_000 * 10**6  # 1990


class Sample:
    """Judges by the first rows. `likeness` scores a line of a text file as its header."""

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

    def named(self, role: str, names: Sequence[str]) -> list[str]:
        """The usual names for the role, and then such as `item_id_list`, if those do hold lists."""
        stems = {name: re.sub(r"(?i)[\W_]*(list|seq|sequence)$", "", name) for name in names}
        lists = [name for name, stem in stems.items() if stem != name and usual_names(role, [stem])]
        return list(dict.fromkeys([*usual_names(role, names), *filter(self.holds_lists, lists)]))

    def split_lists_at(self, separator: str) -> None:
        self.options = self.options.model_copy(update={"list_separator": separator})
        self._rule = ListRule(in_text=True, separator=separator)

    def list_of(self, name: str) -> str | None:
        return self._layout.list_of(self._spelling(name))

    def is_entry(self, name: str) -> bool:
        return name in self._layout.fields and self._layout.fields[name].is_entry

    def goes_with(self, name: str, item: str) -> bool:
        """A field of some other list of records has no value for each item."""
        own = self.list_of(name)
        return not own or self.is_beside(name, item) or bool(usual_names("clicked", [name]))

    def is_beside(self, name: str, item: str) -> bool:
        """Whether the items come in lists, and the column has a value for each of them."""
        if (own := self.list_of(name)) and (items := self.list_of(item)):
            return f"{own}.".startswith(f"{items}.") or f"{items}.".startswith(f"{own}.")
        sizes, shown = self._lists(name).sizes, self._lists(item).sizes
        if len(sizes) != len(shown) or not self.holds_lists(item) or not self.holds_lists(name):
            return False
        return bool(((sizes == shown) | (sizes == 0)).mean() >= 0.9)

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

    def has_values(self, name: str) -> bool:
        return not is_empty(self._lists(name).values).all()

    def holds_numbers(self, name: str) -> bool:
        numbers = self.numbers(name)
        return bool(np.isfinite(numbers).sum() > len(numbers) / 2)

    def holds_words(self, name: str) -> bool:
        return len(self.numbers(name)) > 0 and not self.holds_numbers(name)

    def holds_probabilities(self, name: str) -> bool:
        numbers = self.numbers(name)
        return bool(((numbers > 0) & (numbers <= 1)).sum() > 0.9 * len(numbers))

    def holds_positions(self, name: str) -> bool:
        """A page's places count up from 0 or 1, with few gaps."""
        numbers = self.numbers(name)
        places = np.unique(numbers[numbers >= 0])
        is_whole = np.isfinite(numbers).all() and (places % 1 == 0).all()
        # An item's rank in sales also counts up, but few rows share one.
        return bool(
            is_whole
            and 1 < len(places) <= len(numbers) / 2
            and places[0] <= 1
            and np.median(np.diff(places)) == 1
        )

    def holds_categories(self, name: str) -> bool:
        return self.has_values(name) and len(self._lists(name).values.unique()) <= MAX_CATEGORIES

    def holds_lists(self, name: str) -> bool:
        separator = self.options.list_separator
        return separator != "none" and (separator is not None or may_be_lists(self.start(name)))

    def holds_flags(self, name: str, items: str) -> bool:
        """Clicked ids may be 0 and 1 too, but only flags come one for each item."""
        sizes, shown = self._lists(name).sizes, self._lists(items).sizes
        if not sizes.any() or len(sizes) != len(shown):
            return False
        return bool(((sizes == shown) | (sizes == 0)).all() and np.isin(self.numbers(name), (0, 1)).all())

    def holds_labels(self, name: str) -> bool:
        return are_labelled(self._lists(name), is_named_so=bool(usual_names("shown", [name])))

    def holds_clocks(self, name: str) -> bool:
        return hold_clocks(self.start(name))

    def holds_dates(self, name: str) -> bool:
        cells = self.start(name)
        is_compact = len(cells) > 0 and not is_list(cells) and bool(compact_patterns(cells))
        return is_compact or bool((self.times(name)[0] > _CALENDAR_START).sum() > len(cells) / 2)

    def times(self, name: str) -> tuple[np.ndarray, TimeRule]:
        """Those that can be read, as if in UTC. The reader asks later about the order of day and month."""
        whole = self.start(name)
        for cells, day_first in itertools.product(
            [self.values(name)] if is_list(whole) else [whole, self.values(name)], (True, False)
        ):
            options = self.options.model_copy(update={"day_first": day_first, "timezone": "UTC"})
            with contextlib.suppress(InputError):
                times = parse_times(cells, rule := detect_time_rule(name, iter([cells]), options))
                if (times != NO_TIME).sum() > len(cells) / 2:
                    return times[times != NO_TIME], rule
        return np.zeros(0, np.int64), TimeRule("text")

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


def open_samples(
    files: Sequence[FoundFile], likeness: Callable[[Sequence[str]], int], options: LogSettings
) -> list[Sample]:
    """The files that hold tables, the largest first."""
    samples, errors = [], []
    for file in sorted(files, key=lambda file: -file.size):
        try:
            samples.append(Sample(file.path, likeness, options))
        except NotALogError as error:
            errors.append(error)
    if not samples:
        raise errors[0]
    return samples
