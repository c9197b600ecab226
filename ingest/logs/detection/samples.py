"""Says what the columns of a file seem to hold, before they have roles."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from ....common.errors import InputError
from ..cells import SAMPLE_ROWS, is_empty, is_list
from ..columns import spellings_of
from ..files import FoundFile, read_errors
from ..formats.layout import read_cells, read_layout
from ..formats.sniffing import NotALogError
from ..settings import LogSettings
from ..values.lists import ListRule, Lists, to_lists
from ..values.numerals import parse_numbers
from ..values.times import parse_times
from .list_detection import may_be_lists
from .time_detection import detect_time_rule

MAX_CATEGORIES = 50
_CALENDAR_START = 631_152_000 * 10**6  # 1990


class Sample:
    """Judges by the first rows. `likeness` scores a line of a text file as its header."""

    def __init__(self, path: str, likeness: Callable[[Sequence[str]], int], options: LogSettings) -> None:
        with read_errors(path):
            self._layout = read_layout(path, likeness, options)
        self.path, self.header, self._options = path, self._layout.header, options
        separator = options.list_separator
        self._rule = ListRule() if separator == "none" else ListRule(in_text=True, separator=separator)
        self._starts: dict[str, pa.Array] = {}

    def has(self, name: str) -> bool:
        return bool(spellings_of(name, self.header))

    def all_values(self, name: str) -> Iterator[pa.Array]:
        """Of the whole file, with lists laid end to end."""
        return (to_lists(cells, self._rule).values for cells in self._cells(name))

    def has_values(self, name: str) -> bool:
        return not is_empty(self._lists(name).values).all()

    def holds_numbers(self, name: str) -> bool:
        numbers = self._numbers(name)
        return bool(np.isfinite(numbers).sum() > len(numbers) / 2)

    def holds_words(self, name: str) -> bool:
        return self.has_values(name) and not self.holds_numbers(name)

    def holds_probabilities(self, name: str) -> bool:
        numbers = self._numbers(name)
        return bool(((numbers > 0) & (numbers <= 1)).sum() > 0.9 * len(numbers))

    def holds_positions(self, name: str) -> bool:
        """A page's places count up from 0 or 1, with few gaps."""
        numbers = self._numbers(name)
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
        separator = self._options.list_separator
        return separator != "none" and (separator is not None or may_be_lists(self._start(name)))

    def holds_flags(self, name: str, items: str) -> bool:
        """Clicked ids may be 0 and 1 too, but only flags come one for each item."""
        sizes, shown = self._lists(name).sizes, self._lists(items).sizes
        if not sizes.any() or len(sizes) != len(shown):
            return False
        return bool(((sizes == shown) | (sizes == 0)).all() and np.isin(self._numbers(name), (0, 1)).all())

    def holds_dates(self, name: str) -> bool:
        """Either order of day and month will do, since the reader asks later if it matters."""
        cells = self._start(name)
        for day_first in () if is_list(cells) else (True, False):
            options = self._options.model_copy(update={"day_first": day_first})
            with contextlib.suppress(InputError):
                times = parse_times(cells, detect_time_rule(name, iter([cells]), options))
                if (times > _CALENDAR_START).sum() > len(cells) / 2:
                    return True
        return False

    def _cells(self, name: str) -> Iterator[pa.Array]:
        names = spellings_of(name, self.header)[:1]
        with read_errors(self.path):
            for source in self._layout.sources if names else ():
                for cells in read_cells(self.path, source, names, self._layout.in_path):
                    yield cells.columns[names[0]]

    def _start(self, name: str) -> pa.Array:
        """No cells, if the column cannot be read."""
        if name not in self._starts:
            self._starts[name] = pa.array([], pa.string())
            with contextlib.suppress(InputError, StopIteration):
                self._starts[name] = next(self._cells(name))[:SAMPLE_ROWS]
        return self._starts[name]

    def _lists(self, name: str) -> Lists:
        return to_lists(self._start(name), self._rule)

    def _numbers(self, name: str) -> np.ndarray:
        """Of the filled cells, with NaN for those that are no number under either decimal mark."""
        values = self._lists(name).values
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
