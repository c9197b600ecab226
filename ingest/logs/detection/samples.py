"""Says what the columns of a file seem to hold, before they have roles."""

import contextlib
import itertools
import re
from collections.abc import Callable, Sequence

import numpy as np

from ....common.errors import InputError
from ..cells import is_empty, is_list
from ..files import FoundFile
from ..formats.sniffing import NotALogError
from ..settings import LogSettings
from ..values.dates import NO_TIME
from ..values.times import TimeRule, parse_times
from .first_rows import hold_clocks
from .list_detection import are_labelled, may_be_lists
from .names import usual_names
from .sampling import SampleRows
from .time_detection import detect_time_rule
from .unlikely_times import compact_patterns

MAX_CATEGORIES = 50
_CALENDAR_START = 631_152_000 * 10**6  # 1990


class Sample(SampleRows):
    """Judges by the first rows."""

    def named(self, role: str, names: Sequence[str]) -> list[str]:
        """The usual names for the role, and then such as `item_id_list`, if those do hold lists."""
        stems = {name: re.sub(r"(?i)[\W_]*(list|seq|sequence)$", "", name) for name in names}
        lists = [name for name, stem in stems.items() if stem != name and usual_names(role, [stem])]
        return list(dict.fromkeys([*usual_names(role, names), *filter(self.holds_lists, lists)]))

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
