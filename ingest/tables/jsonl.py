"""JSON Lines. The columns are the keys that occur in the start of the file."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...common.errors import InputError
from .cells import Cells, is_empty, list_sizes, matches, tidy, to_mask
from .duck import select
from .files import read_lines
from .limits import MAX_ROW_CHARACTERS
from .names import fold
from .nesting import Field, decoded, leaves, shape_of, within_text


@dataclass(frozen=True)
class JsonLines:
    path: str
    encoding: str
    columns: list[Field]
    plain: frozenset[str]  # the keys that hold records, and other values too
    parts = (None,)
    UNREADABLE = "is not a JSON object"

    @classmethod
    def open(cls, path: str, start: str, encoding: str) -> "JsonLines":
        lines = [line.strip("\ufeff\x1a") for line in start.split("\n")]
        if records := [record for record in map(decoded, lines) if isinstance(record, dict)]:
            return cls.of(path, encoding, records)
        if len(lines[0]) > MAX_ROW_CHARACTERS:
            raise InputError(
                f"{path}, row 1, is over {MAX_ROW_CHARACTERS:,} characters long. Is it JSON Lines?"
            )
        raise InputError(
            f"{path} has no line that is a whole JSON object. It is cut off, or nested too deeply: the limit "
            "is about 1,000 levels. Export it again, with one object to a line."
        )

    @classmethod
    def of(cls, path: str, encoding: str, records: Sequence[dict[str, Any]]) -> "JsonLines":
        values = defaultdict(list)
        for record in records:
            for key, value in record.items():
                values[key].append(value)
        columns = [Field(key, place, shape_of(values[key])) for place, key in enumerate(values)]
        plain = {key for key, each in values.items() if set(map(type, each)) - {dict, list, type(None)}}
        return cls(path, encoding, columns, frozenset(plain))

    def fields(self) -> Iterator[Field]:
        for column in self.columns:
            if column.name in self.plain and "struct" in str(column.kind):
                yield replace(column, kind=pa.string())
            yield from leaves(column)

    def expecting(self, names: Sequence[str]) -> "JsonLines":
        """With those of the columns that lie within a list that the start of the file leaves empty."""
        columns = list(self.columns)
        for column in (column for column in columns if column.kind in (pa.null(), pa.list_(pa.null()))):
            records = []
            for name in (name for name in names if name.startswith(f"{column.name}.")):
                value: Any = ""
                for key in reversed(name.removeprefix(f"{column.name}.").split(".")):
                    value = {key: value}
                records.append(value)
            columns[column.column] = replace(column, kind=shape_of([records])) if records else column
        return replace(self, columns=columns)

    def lines(self) -> Iterator[tuple[pa.Array, bool]]:
        """Blocks of them, and whether the last is ended."""
        for block in read_lines(self.path, self.encoding):
            yield pc.split_pattern(pa.array([block.removesuffix("\n")]), "\n").flatten(), block.endswith("\n")

    def read(self, fields: Sequence[Field], _: None = None) -> Iterator[Cells]:
        """Rows are numbered by line."""
        next_row, shapes = 1, {column.column: column.kind for column in self.columns}
        for lines, is_ended in self.lines():
            rows, next_row = np.arange(len(lines)) + next_row, next_row + len(lines)
            lines = tidy(lines)
            (keys,) = select(
                "SELECT CASE WHEN x[1] = '{' THEN try(json_keys(x)) END FROM t", t=pa.table({"x": lines})
            )
            is_object = to_mask(keys.is_valid())
            broken = dict.fromkeys(rows[~is_object & ~is_empty(lines)].tolist(), self.UNREADABLE)
            if rows[-1] in broken and not is_ended:
                raise InputError(
                    f"{self.path} looks cut off: it ends in the middle of row {rows[-1]}. Export it again, "
                    "or delete that row."
                )
            places = sorted({field.column for field in fields})
            columns = self._cells(
                lines.filter(pa.array(is_object)), keys.flatten().unique().to_pylist(), places
            )
            cells, found = Cells(columns, rows[is_object], broken), []
            for field in fields:
                if not field.steps and not pa.types.is_nested(field.kind):
                    text = columns[str(field.column)]
                    is_nested = matches(text, r'(?s)\[*\{(".*)?\}\]*')
                    cells.faults.update(
                        dict.fromkeys(cells.rows[is_nested].tolist(), f"{field.name} is nested")
                    )
                    field = replace(field, kind=pa.list_(field.kind)) if _has_lists(text) else field
                found.append(field)
            yield within_text(cells, found, shapes)

    def _cells(self, lines: pa.Array, keys: list[str], places: list[int]) -> dict[str, pa.Array]:
        """A producer that renamed `reward` to `Reward` halfway must not be read as earning nothing."""
        names = [self.columns[place].name for place in places]
        spellings = [
            [name, *(key for key in keys if key != name and fold(key) == fold(name))] for name in names
        ]
        pointers = ["/" + key.replace("~", "~0").replace("/", "~1") for each in spellings for key in each]
        if not pointers:
            return {}
        (found,) = select("SELECT json_extract_string(x, ?) FROM t", [pointers], t=pa.table({"x": lines}))
        firsts, values = np.cumsum(list_sizes(found)) - len(pointers), found.flatten()
        taken = (values.take(firsts + number) for number in range(len(pointers)))
        return {
            str(place): tidy(pc.coalesce(*(next(taken) for _ in each)))
            for place, each in zip(places, spellings, strict=True)
        }


def _has_lists(text: pa.Array) -> bool:
    bracketed = text.filter(pc.starts_with(text, "["))
    return any(isinstance(decoded(cell), list) for cell in bracketed[:100].to_pylist())
