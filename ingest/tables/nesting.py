"""A dotted name is an expression that reaches into records, into each record of a list, or into a map."""

import ast
import functools
import itertools
import json
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from .cells import Cells, is_empty, is_list, list_sizes, make_lists, matches, tidy, to_mask, try_cast
from .duck import select
from .limits import MAX_NESTED_LISTS, MAX_NESTING

HOLDS_RECORDS = r"""\[?\s*\{\s*["']"""
_MAX_PYTHON_CHARACTERS = 1 << 19  # Python's parser needs some hundred bytes for each
_EACH = "each"


@dataclass(frozen=True)
class Field:
    """The way to a column of plain values, or of lists of them."""

    name: str
    column: int  # the place of the stored column that it lies in
    kind: pa.DataType
    steps: tuple[str, ...] = ()  # each is _EACH, or SQL with {} for the value so far
    list_of: str | None = None  # the name of its record, if that lies in a list
    is_entry: bool = False  # whether it is looked up in a map, or in JSON that a cell holds as text
    key: str | None = None  # in the map
    to_values: str | None = None  # for the keys of a map, the step from the map to the value of $key

    def sql(self, value: str, key: str) -> str:
        """`key` is the name of the parameter that holds `self.key`."""

        def follow(value: str, steps: Sequence[str]) -> str:
            if not steps:
                return value
            if steps[0] == _EACH:
                return f"list_transform({value}, lambda m{len(steps)}: {follow(f'm{len(steps)}', steps[1:])})"
            return follow(steps[0].format(value).replace("$key", f"${key}"), steps[1:])

        return follow(value, self.steps)

    def entry(self, key: str) -> "Field":
        """Of the map whose keys this field holds."""
        steps, parent = (*self.steps[:-2], str(self.to_values)), self.name.rpartition(".")[0]
        list_of = parent if _EACH in steps else None
        return Field(f"{parent}.{key}", self.column, pa.string(), steps, list_of, True, key)


def leaves(field: Field) -> Iterator[Field]:
    kind, steps = field.kind, field.steps
    if pa.types.is_map(kind):
        kind = pa.list_(pa.struct({"key": kind.key_type, "value": kind.item_type}))
        steps += ("map_entries({})",)
    in_list = is_list(pa.field("", kind)) and steps.count(_EACH) < MAX_NESTED_LISTS
    if not pa.types.is_struct(record := kind.value_type if in_list else kind):
        yield field
        return
    steps += (_EACH,) * in_list
    for place, member in enumerate(record, 1):
        child = replace(
            field,
            name=f"{field.name}.{member.name}",
            kind=member.type,
            steps=(*steps, f"struct_extract_at({{}}, {place})"),
            list_of=field.name if _EACH in steps else None,
        )
        is_key = in_list and member.name != "value" and member.type == pa.string()
        yield from leaves(replace(child, to_values=_look_up(record, place) if is_key else None))


def _look_up(record: pa.StructType, key: int) -> str | None:
    """A list of records with a key and a value is a map, as Google Analytics writes its `event_params`."""
    if {member.name for member in record} not in ({"key", "value"}, {"name", "value"}):
        return None
    value = f"list_filter({{0}}, lambda pair: struct_extract_at(pair, {key}) = $key)[1].value"
    if not pa.types.is_struct(kind := record["value"].type):
        return value
    # It has a field for each type, such as `int_value`, of which one is filled.
    options = (f"struct_extract_at({value}, {place + 1})::VARCHAR" for place in range(kind.num_fields))
    is_union = all(re.fullmatch(r"[a-z]+(_value|Value)", member.name) for member in kind)
    return f"coalesce({', '.join(options)})" if is_union else None


def select_list(fields: Sequence[Field], values: Sequence[str]) -> tuple[list[str], dict[str, Any]]:
    """The expression of each field in its stored value, and their parameters."""
    keys = {f"key{n}": field.key for n, field in enumerate(fields) if field.key is not None}
    return [field.sql(values[n], f"key{n}") for n, field in enumerate(fields)], keys


def shape_of(values: Sequence[Any], depth: int = 1) -> pa.DataType:
    """Of decoded JSON. Where its values differ, records come before lists, and those before the rest."""
    records = [value for value in values if type(value) is dict]
    lists = [value for value in values if type(value) is list]
    if lists and depth < MAX_NESTING:
        member = shape_of(
            [*itertools.chain(*lists), *records], depth + all(list in map(type, x) for x in lists)
        )
        return pa.list_(member) if any(lists) or not records else member
    members: dict[str, tuple[str, list[Any]]] = {}
    for record in records if depth < MAX_NESTING else ():
        for key, value in record.items():
            members.setdefault(key.lower(), (key, []))[1].append(value)  # SQL tells no cases apart.
    if named := {key: shape_of(each, depth + 1) for key, each in members.values() if key}:
        return pa.struct(named)
    kinds = {type(value) for value in values if value is not None}
    return pa.null() if not kinds else pa.float64() if kinds <= {int, float} else pa.string()


def json_of(cell: str) -> str | None:
    """Of what Python prints for records, as pandas writes them to CSV."""
    if len(cell) > _MAX_PYTHON_CHARACTERS:
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Python warns of an unknown escape, and keeps it.
            # NumPy prints an array of records without commas, and pandas a missing value as nan.
            value = ast.literal_eval(re.sub(r": nan(?=[,}])", ": None", cell.replace("}\n {", "}, {")))
        return orjson.dumps(value).decode()
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return None


def decoded(text: str) -> Any:
    """None for what is no JSON, or is too deep to tell."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


def within_text(stored: Cells, fields: Sequence[Field], shapes: Mapping[int, pa.DataType]) -> Cells:
    """`stored` has text under each column's place. A field with steps or a nested kind reads it as JSON."""
    columns, faults = {}, dict(stored.faults)
    for column, group in itertools.groupby(sorted(fields, key=lambda x: x.column), lambda x: x.column):
        text, inner = stored.columns[str(column)], []
        for field in group:
            if field.steps or pa.types.is_nested(field.kind):
                inner.append(field)
            else:
                columns[field.name] = _typed(text, field.kind)
        if inner:
            shape = shapes[column] if any(field.steps for field in inner) else inner[0].kind
            found, is_bad = _from_json(text, shape, inner)
            columns |= {x.name: _typed(tidy(values), x.kind) for x, values in zip(inner, found, strict=True)}
            fault = f"{inner[0].name} is nested otherwise than in the first rows"
            faults |= dict.fromkeys(stored.rows[is_bad].tolist(), fault)
    return replace(stored, columns=columns, faults=faults)


def _from_json(text: pa.Array, shape: pa.DataType, fields: list[Field]) -> tuple[list[pa.Array], np.ndarray]:
    is_json = "x[1] IN ('[', '{') AND json_valid(x)"
    text = pc.if_else(matches(text, r"(?i)null|none|nan|\\N"), "", text)
    is_bad = ~to_mask(select(f"SELECT {is_json} FROM t", t=pa.table({"x": text}))[0]) & ~is_empty(text)
    if (is_python := is_bad & matches(text, rf"(?s){HOLDS_RECORDS}.*")).any():
        rewritten = pa.array(map(json_of, text.filter(pa.array(is_python)).to_pylist()), pa.string())
        text = pc.replace_with_mask(text, pa.array(is_python), rewritten.fill_null("?"))
        is_bad[is_python] = to_mask(rewritten.is_null())
    value = f"CASE WHEN {is_json} THEN x END"
    if pa.types.is_list(shape):  # One value stands for a list of one.
        value = (
            f"CASE WHEN {is_json} THEN if(x[1] = '[', x, '[' || x || ']') WHEN x <> '' THEN json_array(x) END"
        )
        is_bad &= "struct" in str(shape)
    expressions, keys = select_list(fields, ["v"] * len(fields))
    statement = f"SELECT {', '.join(expressions)} FROM (SELECT json_transform({value}, $shape) AS v FROM t)"
    return select(statement, keys | {"shape": _structure(shape)}, t=pa.table({"x": text})), is_bad


@functools.lru_cache(maxsize=64)
def _structure(shape: pa.DataType) -> str:
    """Every value is read as text, since a typed one that did not fit would become null."""

    def described(kind: pa.DataType) -> Any:
        if pa.types.is_struct(kind):
            return {member.name: described(member.type) for member in kind}
        return [described(kind.value_type)] if pa.types.is_list(kind) else "VARCHAR"

    return json.dumps(described(shape))


def _typed(values: pa.Array, kind: pa.DataType) -> pa.Array:
    """JSON's numbers as numbers, if all are and none would be rounded, so that 7.0 is the id 7."""
    while pa.types.is_list(kind):
        kind = kind.value_type
    if kind != pa.float64():
        return values
    if is_list(values):
        return make_lists(list_sizes(values), _typed(tidy(values.flatten()), kind))
    filled = pc.if_else(matches(values, "|NaN"), None, values)
    if (whole := try_cast(filled, pa.int64())) is not None:
        return whole
    numbers = None if matches(values, r"-?\d{16,}").any() else try_cast(filled, pa.float64())
    return values if numbers is None else numbers
