"""A column that is computed, row by row, from the others."""

import copy
import functools
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...common.errors import InputError
from ..tables.cells import (
    Cells,
    flat_lists,
    is_empty,
    is_list,
    is_text,
    make_lists,
    members_of,
    tidy,
    to_mask,
)
from ..tables.duck import arrays_of, cursor, first_line
from ..tables.names import spellings_of
from ..tables.table import Table
from ..values.lists import to_lists
from ..values.nulls import NOT_AVAILABLE, NULLS, blank
from ..values.numerals import parse_numbers
from .syntax import Content, Node, content_of, nodes_in, parse, references, unparse, with_casts


@dataclass(frozen=True)
class Expression:
    text: str
    inputs: tuple[str, ...]
    statement: str  # over a table t, whose columns c0, c1 and so on are the inputs
    zone: str
    is_amount: bool
    takes_lists: bool  # as they are, and not a member at a time

    def __call__(self, cells: Cells) -> Cells:
        inputs = [cells.columns[name] for name in self.inputs]
        values, failed = self._mapped(inputs)
        faults = dict(cells.faults)
        for at in np.flatnonzero(failed):
            given = ", ".join(
                f"{name} is {str(x[at])[:60]!r}" for name, x in zip(self.inputs, inputs, strict=True)
            )
            faults.setdefault(int(cells.rows[at]), f"{self.text} cannot be computed where {given}")
        return replace(cells, columns=cells.columns | {self.text: values}, faults=faults)

    def _mapped(self, inputs: Sequence[pa.Array]) -> tuple[pa.Array, np.ndarray]:
        """Each row's value, and whether it has none.

        What a row says once holds for each member of its lists.
        """
        if self.takes_lists or not any(map(is_list, inputs)):
            return self._computed(inputs)
        lists = [to_lists(values) for values in inputs]
        own = np.array([each.sizes for each, values in zip(lists, inputs, strict=True) if is_list(values)])
        row, place = members_of(sizes := own.max(axis=0))
        members, failed = self._mapped(
            [x.pick(row, place * is_list(y)) for x, y in zip(lists, inputs, strict=True)]
        )
        is_uneven = ((own != sizes) & (own > 0)).any(axis=0)
        return make_lists(sizes, members), is_uneven | (np.bincount(row, failed, len(sizes)) > 0)

    def _computed(self, inputs: Sequence[pa.Array]) -> tuple[pa.Array, np.ndarray]:
        inputs = [
            pa.array(parse_numbers(x, None), from_pandas=True) if pa.types.is_duration(x.type) else x
            for x in inputs
        ]
        result = self._run([pc.if_else(is_empty(x), None, x) if is_text(x) else x for x in inputs])
        values, failed = result.flatten()[0], to_mask(result.is_null())
        if (
            self.is_amount
            and (is_unknown := to_mask(values.is_null()) & ~failed).any()
            and not self.takes_lists
        ):
            # As in a sum of columns, an empty cell then counts 0, and does not wipe out the other terms.
            again = self._run(list(map(_with_zeros, inputs))).flatten()[0]
            values = pc.if_else(is_unknown, again.cast(values.type), values)
        return tidy(values), failed

    def _run(self, inputs: Sequence[pa.Array]) -> pa.Array:
        table = pa.table(inputs, [f"c{number}" for number in range(len(inputs))])
        with cursor(self.zone, t=table) as connection:
            return arrays_of(connection.execute(self.statement).to_arrow_table())[0]


def _with_zeros(values: pa.Array) -> pa.Array:
    if is_text(values):
        return pc.if_else(is_empty(blank(values, (*NULLS, *NOT_AVAILABLE))), "0", values)
    return values if pa.types.is_temporal(values.type) else values.fill_null(pa.scalar(0).cast(values.type))


@functools.lru_cache(maxsize=256)  # Every line that could be a header asks.
def _parsed(text: str) -> Node | str:
    """Or why it is no expression."""
    try:
        parse(f"SELECT {text}\n")  # Alone too, so that it cannot close the brackets around it.
        tree = parse(f"SELECT try(struct_pack(value := ({text}\n))) FROM t")
    except InputError as error:
        return str(error)
    if any(node.get("class") in ("SUBQUERY", "WINDOW", "STAR") for node in nodes_in(tree)):
        return "it looks beyond its own row, which only logs.query can"
    return tree


def names_in(text: str) -> list[str]:
    """The columns that an expression reads. None if it is no expression."""
    tree = _parsed(text)
    return (
        []
        if isinstance(tree, str)
        else list(dict.fromkeys(".".join(x["column_names"]) for x in references(tree)))
    )


def find_column(wanted: str, header: Sequence[str]) -> list[str]:
    """The column's spellings, or else `wanted` itself, if that is an expression of the columns."""
    found = spellings_of(wanted, header)
    if found or wanted.isidentifier() or not (names := names_in(wanted)):
        return found
    return [wanted] * all(spellings_of(name, header) for name in names)


def why_no_expression(text: str, header: Sequence[str]) -> str:
    """For a text that names no column, and looks like SQL. Otherwise nothing."""
    if not any(mark in text for mark in "(+*/|<>='\";") or (
        isinstance(tree := _parsed(text), dict) and not names_in(text)
    ):
        return ""
    if isinstance(tree, str):
        return (
            f"As SQL it cannot be used: {tree}. Put a name with spaces, or a word of SQL, in double quotes."
        )
    absent = [name for name in names_in(text) if not spellings_of(name, header)]
    return f"As SQL it needs {' and '.join(map(repr, absent))}."


def with_expressions(
    table: Table, names: Iterable[str], amounts: Collection[str], zone: str, decimal: str | None
) -> Table:
    """Those of the `names` that are no columns become computed ones. `amounts` are to give numbers."""
    computed = {}
    for text in (name for name in names if name not in table.header):
        inputs = {name: spellings_of(name, table.header)[0] for name in names_in(text)}
        names_read = tuple(dict.fromkeys(inputs.values()))
        first = next(
            table.read(names_read), Cells(dict.fromkeys(names_read, pa.array([], pa.string())), np.zeros(0))
        )
        tree, samples = copy.deepcopy(_parsed(text)), [first.columns[name] for name in names_read]
        for node in references(tree):
            node["column_names"] = [f"c{names_read.index(inputs['.'.join(node['column_names'])])}"]
        for takes_lists in [True] * any(map(is_list, samples)) + [False]:
            samples = [x if takes_lists or not is_list(x) else tidy(flat_lists(x).flatten()) for x in samples]
            contents: dict[str, Content] = {f"c{n}": content_of(x, decimal) for n, x in enumerate(samples)}
            statement = _statement(tree, contents, text in amounts)
            computed[text] = Expression(text, names_read, statement, zone, text in amounts, takes_lists)
            try:
                computed[text]._run([values[:0] for values in samples])
                break
            except duckdb.Error as error:
                if not takes_lists:
                    raise InputError(
                        f"{table.path}: {text} cannot be computed. {first_line(error)}."
                    ) from None
    return replace(table, computed=computed)


def _statement(tree: Node | str, contents: dict[str, Content], is_amount: bool) -> str:
    assert isinstance(tree, dict), "it has columns"
    tree = copy.deepcopy(tree)
    packed = next(node for node in nodes_in(tree) if node.get("function_name") == "struct_pack")["children"]
    packed[:] = with_casts(
        packed, lambda node: contents.get(node["column_names"][0]), "order" if is_amount else None
    )
    return unparse(tree)
