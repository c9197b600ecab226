"""What a model has counted of each item, for the runs after it.

The next run takes out the rows that it reads again. The rest have left the window, or its sample, and they
go on counting as evidence. So every row counts once, however the runs overlap.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...common.stored import read_arrays, write_arrays
from ..layers.followers import FollowerCounts
from .spectral import Spectrum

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
    sizes: np.ndarray
    """Of the gains, as multiples of the mean one."""

    def less(self, other: "Tally", elapsed_ms: int) -> "Tally":
        rest = np.maximum(np.subtract(self, other), 0) * 0.5 ** (max(elapsed_ms, 0) / HALF_LIFE_MS)
        return Tally(*rest * (self.shown - other.shown >= MIN_IMPRESSIONS))


class Fit(NamedTuple):
    """What it takes to tally a row again as the click model did."""

    biases: np.ndarray
    """With the term of exposure."""
    exposure: np.ndarray
    weights: np.ndarray
    age_scale: np.ndarray
    """0 if all items were of one age."""


@dataclass(frozen=True)
class Memory:
    """Times are epoch milliseconds. A model without a critic has no fit and no spectrum."""

    end: int
    """When its logs ended."""
    first_end: int
    """When those of the first model of its line did."""
    born: np.ndarray
    tally: Tally
    fit: Fit | None = None
    spectrum: Spectrum | None = None
    followers: FollowerCounts | None = None
    consequences: np.ndarray | None = None

    def for_rows(self, rows: np.ndarray) -> "Memory":
        """In another vocabulary, whose items have these rows here, or −1. A new item is born as this ends."""

        def taken(values: np.ndarray, blank: float = 0) -> np.ndarray:
            return np.insert(values, len(values), blank, axis=0)[rows]

        fit = self.fit and self.fit._replace(biases=taken(self.fit.biases), exposure=taken(self.fit.exposure))
        spectrum = self.spectrum and Spectrum(*map(taken, self.spectrum))
        tally = Tally(*map(taken, self.tally))
        followers, later = self.followers, None if self.consequences is None else taken(self.consequences)
        if followers:
            new_rows = np.full(len(self.born) + 1, -1, np.int32)
            new_rows[rows] = np.arange(len(rows))
            pairs = new_rows[np.stack(followers[:2])]
            followers = followers._replace(leaders=pairs[0], followers=pairs[1]).at((pairs >= 0).all(axis=0))
        return Memory(
            self.end, self.first_end, taken(self.born, self.end), tally, fit, spectrum, followers, later
        )

    def save(self, path: str) -> None:
        arrays = {"end": self.end, "first_end": self.first_end, "born": self.born}
        for part in (self.tally, self.fit, self.spectrum, self.followers):
            arrays |= part._asdict() if part else {}
        write_arrays(
            path, arrays | ({} if self.consequences is None else {"consequences": self.consequences})
        )

    @classmethod
    def load(cls, path: str) -> "Memory | None":
        if not (arrays := read_arrays(path)):
            return None
        arrays.setdefault("sizes", arrays["gains"])  # Format 4 had none.

        def part(kind: Any) -> Any:
            return kind(*(arrays[name] for name in kind._fields)) if kind._fields[0] in arrays else None

        times = int(arrays["end"]), int(arrays["first_end"])
        parts = part(Tally), part(Fit), part(Spectrum), part(FollowerCounts)
        return cls(*times, arrays["born"], *parts, arrays.get("consequences"))
