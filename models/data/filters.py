"""The values of the catalogue's columns that a request may filter on."""

import json
from dataclasses import dataclass, field

import numpy as np

from ...common.stored import read_arrays, write_arrays


@dataclass(frozen=True)
class ItemFilters:
    """The item of vocabulary row `rows[i]` has the term `terms[codes[i]]`. No pair is there twice."""

    columns: list[str] = field(default_factory=list)
    terms: list[str] = field(default_factory=list)
    """Each is `column=value`."""
    rows: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int32))
    codes: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int32))

    def renumbered(self, new_rows: np.ndarray) -> "ItemFilters":
        """Items whose new row is negative are left out."""
        rows = new_rows[self.rows]
        return ItemFilters(self.columns, self.terms, rows[rows >= 0], self.codes[rows >= 0])

    def save(self, path: str) -> None:
        if self.columns:
            names = np.frombuffer(json.dumps([self.columns, self.terms]).encode(), np.uint8)
            write_arrays(path, {"names": names, "rows": self.rows, "codes": self.codes})

    @classmethod
    def load(cls, path: str) -> "ItemFilters":
        if not (arrays := read_arrays(path)):
            return cls()
        columns, terms = json.loads(arrays["names"].tobytes())
        return cls(columns, terms, arrays["rows"], arrays["codes"])
