"""Turns records, whose keys and types may change from one to the next, into columns."""

import contextlib
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ....common.ids import id_text
from ..cells import Cells, make_lists, tidy
from ..detection.names import fold
from ..limits import MAX_NESTED_LISTS, MAX_NESTING

Record = dict[str, Any]
_ARROW_TYPES = {
    frozenset({str}): pa.string(),
    frozenset({int}): pa.int64(),
    frozenset({bool}): pa.bool_(),
    frozenset({float}): pa.float64(),
    frozenset({np.float32}): pa.float32(),
    frozenset({int, float}): pa.float64(),
}
_PAIR_FIELDS = ({"key", "value"}, {"name", "value"})


@dataclass(frozen=True)
class Field:
    """The way to a column through nested records. It is the same in every format."""

    keys: tuple[str, ...]
    lists: int = 0  # how many lists of records lie on the way
    is_entry: bool = False  # whether a key is looked up in a map, or in JSON that a cell holds as text
    is_empty: bool = False  # whether it held nothing so far, and may yet hold records

    @property
    def name(self) -> str:
        return ".".join(self.keys)

    def child(self, key: str, in_list: bool = False, is_entry: bool = False) -> "Field":
        return Field((*self.keys, key), self.lists + in_list, self.is_entry or is_entry)


ROOT = Field(())


def is_pair(keys: Iterable[str]) -> bool:
    """A list of such records is a map, as Google Analytics writes its `event_params`."""
    return set(keys) in _PAIR_FIELDS


def is_union(keys: Iterable[str]) -> bool:
    """A map's value may have a field for each type, such as `int_value`, of which one is filled."""
    return all(re.fullmatch(r"[a-z]+(_value|Value)", key) for key in keys)


def find_fields(records: Sequence[Record], parent: Field = ROOT) -> Iterator[Field]:
    """Plain values come before nested ones."""
    return _find_fields(records, parent, in_list=False, is_entry=False)


def _find_fields(records: Sequence[Record], parent: Field, in_list: bool, is_entry: bool) -> Iterator[Field]:
    plain: dict[str, bool] = {}  # whether the key ever holds anything
    nested: dict[str, list[Record]] = {}
    listed: dict[str, list[list[Any]]] = {}
    may_nest = len(parent.keys) + 1 < MAX_NESTING
    may_list = may_nest and parent.lists + in_list < MAX_NESTED_LISTS
    for record in records:
        for key, value in record.items():
            if type(value) is dict and may_nest:
                nested.setdefault(key, []).append(value)
            elif type(value) is list and may_list and dict in map(type, value):
                listed.setdefault(key, []).append(value)
            elif not plain.get(key):
                plain[key] = value not in (None, [])
    for key, is_filled in plain.items():
        if is_filled or not (key in nested or key in listed):
            yield replace(parent.child(key, in_list, is_entry), is_empty=not is_filled)
    for key, children in nested.items():
        yield from find_fields(children, parent.child(key, in_list, is_entry))
    for key, lists in listed.items():
        field = parent.child(key, in_list, is_entry)
        members = [member for member in itertools.chain(*lists) if type(member) is dict]
        if maps := list(filter(None, map(_as_map, lists))):
            yield from _find_fields(maps, field, in_list=False, is_entry=True)
        yield from _find_fields(members, field, in_list=True, is_entry=False)


def _as_map(members: list[Any]) -> Record | None:
    entries = {}
    for member in members:
        if type(member) is not dict or not is_pair(member):
            return None
        key, value = member.get("key", member.get("name")), member["value"]
        if type(value) is dict and is_union(value):
            value = next((each for each in value.values() if each is not None), None)
        if type(key) is str and key not in member:
            entries[key] = value
    return entries


def values_at(records: Sequence[Record], keys: Sequence[str]) -> list[Any]:
    """Follows `keys` into nested records, and into each record of a list. None where one is missing."""
    key, *deeper = keys
    try:
        values = [record[key] for record in records]
    except KeyError:
        # A producer that renamed `reward` to `Reward` halfway must not be read as earning nothing.
        spellings = [key, *sorted(other for other in set().union(*records) if fold(other) == fold(key))]
        values = [next((record[name] for name in spellings if name in record), None) for record in records]
    if not deeper:
        return values
    if list not in _kinds(values):
        return _values_inside(values, deeper)
    if deeper[0] not in ("key", "name", "value"):
        values = [(_as_map(value) or value) if type(value) is list else value for value in values]
    members = itertools.chain.from_iterable(value if type(value) is list else [value] for value in values)
    found = iter(_values_inside(list(members), deeper))
    return [
        (list(itertools.islice(found, len(value))) or None) if type(value) is list else next(found)
        for value in values
    ]


def _values_inside(values: list[Any], keys: Sequence[str]) -> list[Any]:
    inner = values_at([value if isinstance(value, dict) else {} for value in values], keys)
    # Anything else in place of the record must be rejected, as an empty record is, and not read as missing.
    return [
        {} if outer and not isinstance(outer, dict) else leaf
        for outer, leaf in zip(values, inner, strict=True)
    ]


def to_cells(
    records: Sequence[Record],
    fields: Mapping[str, Field],
    rows: Sequence[int] | np.ndarray,
    broken: dict[int, str],
    decimal: str = ".",
) -> Cells:
    """`decimal` is the mark of the file's text, which numbers take on when they share a column with it."""
    arrays, faults, numbers = {}, dict[int, str](), np.array(rows, np.int64)
    for name, field in fields.items():
        arrays[name], bad = _column(values_at(records, field.keys), numbers, field.lists + 1, decimal)
        faults |= dict.fromkeys(bad, f"{name} is nested otherwise than a plain value or a list of them")
    return Cells(arrays, numbers, broken, faults)


def _column(values: list[Any], rows: np.ndarray, depth: int, decimal: str) -> tuple[pa.Array, list[int]]:
    """Lists may lie `depth` deep. The rows that hold anything deeper come back too."""
    kinds = _kinds(values)
    if depth and list in kinds:
        lists = [value if isinstance(value, list) else [] if value is None else [value] for value in values]
        sizes = np.fromiter(map(len, lists), np.int64, len(lists))
        members, bad = _column(list(itertools.chain(*lists)), np.repeat(rows, sizes), depth - 1, decimal)
        return make_lists(sizes, members), bad
    if kinds.isdisjoint((list, dict)):
        return _array(values, kinds, decimal), []
    is_bad = [isinstance(value, list | dict) for value in values]
    values = [None if bad else value for value, bad in zip(values, is_bad, strict=True)]
    return _array(values, _kinds(values), decimal), rows[is_bad].tolist()


def _kinds(values: list[Any]) -> frozenset[type]:
    return frozenset(map(type, values)) - {type(None)}


def _array(values: list[Any], kinds: frozenset[type], decimal: str) -> pa.Array:
    """Of the values' own type if they share one that holds them exactly, and otherwise text."""
    if (kind := _ARROW_TYPES.get(kinds)) is not None:
        with contextlib.suppress(OverflowError, UnicodeEncodeError, pa.ArrowInvalid):
            return tidy(pa.array(values, kind))
    return tidy(pa.array([_cell_text(value, decimal) for value in values], pa.string()))


def _cell_text(value: Any, decimal: str) -> str:
    return id_text(value).replace(".", decimal) if isinstance(value, float | np.float32) else id_text(value)
