"""What a model has counted of each item, for the runs after it.

The next run takes out the rows that it reads again. The rest have left the window, or its sample, and they
go on counting as evidence. So every row counts once, however the runs overlap.
"""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from ...common.stored import read_arrays, write_arrays

# Items change, so evidence that cannot be read again must fade.
HALF_LIFE_MS = 30 * 86_400_000
# Less than this is left by rounding and fading, and not by a row.
MIN_IMPRESSIONS = 0.5


class Tally(NamedTuple):
    """Sums over each item's impressions."""

    shown: np.ndarray
    picked: np.ndarray
    """How many of them another recommender chose."""
    gains: np.ndarray
    seen: np.ndarray
    """Of attention times freshness."""
    expected: np.ndarray
    """Of the click model's chance of a gain."""

    def less(self, other: "Tally", elapsed_ms: int) -> "Tally":
        rest = np.maximum(np.subtract(self, other), 0) * 0.5 ** (max(elapsed_ms, 0) / HALF_LIFE_MS)
        return Tally(*rest * (self.shown - other.shown >= MIN_IMPRESSIONS))


@dataclass(frozen=True)
class Memory:
    """Times are epoch milliseconds. A model without a response head has only the first four fields."""

    end: np.ndarray
    """When its logs ended."""
    first_end: np.ndarray
    """When those of the first model of its line did."""
    born: np.ndarray
    tally: np.ndarray  # [5, items] of a Tally
    biases: np.ndarray | None = None
    exposure: np.ndarray | None = None
    factors: np.ndarray | None = None
    """[items, dimensions] Their products approximate how often two items were shown to the same user."""
    audience: np.ndarray | None = None
    vectors: np.ndarray | None = None
    weights: np.ndarray | None = None
    """Of the click model."""
    age_scale: np.ndarray | None = None

    def for_rows(self, rows: np.ndarray) -> "Memory":
        """In another vocabulary, whose items have these rows here, or −1. A new item is born as this ends."""

        def taken(values: np.ndarray, blank: float = 0) -> np.ndarray:
            return np.insert(values, len(values), blank, axis=0)[rows]

        names = ("biases", "exposure", "factors", "audience", "vectors")
        return replace(
            self,
            born=taken(self.born, self.end),
            tally=taken(self.tally.T).T,
            **{name: taken(values) for name in names if (values := getattr(self, name)) is not None},
        )

    def save(self, path: str) -> None:
        write_arrays(path, {name: values for name, values in vars(self).items() if values is not None})

    @classmethod
    def load(cls, path: str) -> "Memory | None":
        arrays = read_arrays(path)
        return cls(*(arrays.get(field.name) for field in fields(cls))) if arrays else None
