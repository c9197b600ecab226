"""DuckDB's own parse of a statement, and the casts that let it compute with cells of text.

A cell stays as it is wherever text will do, so the ids 007 and 1.10 survive. It becomes a number or a time
only where the function that takes it has no use for text, or where it is put in order.
"""

import copy
import functools
import json
from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from ...common.errors import InputError
from ..tables.cells import is_empty, is_text, matches, spread_sample
from ..tables.duck import cursor
from ..tables.limits import MAX_SQL_CHARACTERS
from ..values.nulls import NOT_AVAILABLE, NULLS, blank
from ..values.numerals import detect_decimal, parse_numbers

Node = dict[str, Any]
Content = Literal["number", "number with a comma", "time", "text", "nested"]
Need = Literal["order", "number", "whole number"] | None

_MAX_DEPTH = 200
_ORDERING = {"min", "max", "least", "greatest", "median", "quantile", "quantile_cont", "quantile_disc"}
_PASSING = {
    "nullif",
    "lead",
    "lag",
    "first",
    "last",
    "first_value",
    "last_value",
    "any_value",
    "arg_min",
    "arg_max",
}
_EMPTY = ", ".join(f"'{word.lower()}'" for word in ("", *NULLS, *NOT_AVAILABLE))
_DIGITS = (
    "CASE WHEN lower(x::VARCHAR) IN ('true', 't', 'yes', 'y') THEN '1' WHEN lower(x::VARCHAR) IN "
    f"('false', 'f', 'no', 'n') THEN '0' WHEN lower(x::VARCHAR) NOT IN ({_EMPTY}) THEN {{}} END"
)


def parse(statement: str) -> Node:
    """Of one SELECT. Anything else raises InputError, with the parser's reason."""
    if len(statement) > MAX_SQL_CHARACTERS:
        raise InputError(f"it has {len(statement):,} characters, and the limit is {MAX_SQL_CHARACTERS:,}")
    text = _call("json_serialize_sql", statement)
    depths = np.cumsum([(mark == "{") - (mark == "}") for mark in text if mark in "{}"])
    if depths.max() > _MAX_DEPTH:
        raise InputError(f"it is nested over {_MAX_DEPTH} levels deep")
    tree = json.loads(text)
    if tree["error"] or len(tree["statements"]) != 1:
        is_syntax = tree.get("error_type") == "parser"
        raise InputError(tree["error_message"] if is_syntax else "it is not one SELECT")
    return dict(tree["statements"][0]["node"])


def unparse(node: Node) -> str:
    return _call("json_deserialize_sql", json.dumps({"error": False, "statements": [{"node": node}]}))


def _call(function: str, text: str) -> str:
    with cursor() as connection:
        return str(connection.execute(f"SELECT {function}(?::VARCHAR)", [text]).fetchall()[0][0])


def nodes_in(tree: Any) -> Iterator[Node]:
    if isinstance(tree, dict):
        yield tree
    for child in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ():
        yield from nodes_in(child)


def references(tree: Any) -> list[Node]:
    """To columns, and not to the parameters of a lambda."""
    found = [node for node in nodes_in(tree) if node.get("class") == "COLUMN_REF"]
    for function in (node for node in nodes_in(tree) if node.get("class") == "LAMBDA"):
        if function["expr"]["class"] == "CONSTANT" and function["expr"]["value"]["type"]["id"] == "VARCHAR":
            continue  # cell -> 'key' looks into JSON.
        parameters = {node["column_names"][0] for node in references(function["lhs"])}
        own = set(map(id, nodes_in(function)))
        found = [node for node in found if id(node) not in own or node["column_names"][0] not in parameters]
    return found


def content_of(values: pa.Array, decimal: str | None) -> Content:
    """By the first cells of a column. `decimal` is as the settings give it."""
    if pa.types.is_nested(values.type):
        return "nested"
    if not is_text(values):
        return "time" if pa.types.is_timestamp(values.type) or pa.types.is_date(values.type) else "number"
    values = blank(values, (*NULLS, *NOT_AVAILABLE))
    values = spread_sample(values.filter(pa.array(~is_empty(values))))
    decimal = decimal or detect_decimal([values])
    if 2 * np.isfinite(parse_numbers(values, decimal)).sum() >= len(values):
        return "number with a comma" if decimal == "," else "number"
    return "time" if matches(values, r"\d{4}-\d\d-\d\d.*").mean() > 0.5 else "text"


def with_casts(tree: Any, content: Callable[[Node], Content | None], need: Need = None) -> Any:
    """`content` is None for a reference that is to stay as it is. `need` is what is wanted of the result."""
    if isinstance(tree, list):
        return [with_casts(each, content, need) for each in tree]
    if not isinstance(tree, dict):
        return tree
    if tree.get("class") == "COLUMN_REF":
        return _cast(tree, content(tree), need)
    needs = _needs(tree, need)
    found = {
        key: with_casts(value, content, needs.get(key)) for key, value in tree.items() if key != "children"
    }
    if "children" in tree:
        children = enumerate(tree["children"])
        found["children"] = [with_casts(x, content, needs.get(n, needs.get("children"))) for n, x in children]
    return found


def _needs(node: Node, need: Need) -> dict[str | int, Need]:
    """What it wants of each part, by the part's key or the argument's place."""
    kind, name = str(node.get("type")), node.get("function_name", "").lower()
    branches = [*node.get("children", ()), node.get("left"), node.get("right"), node.get("else_expr")]
    branches += [check["then_expr"] for check in node.get("case_checks", ())]
    if not need and any(map(_is_number, branches)):
        beside: Need = "order"
    else:
        beside = need
    if name in _ORDERING or kind.startswith(("COMPARE_LESS", "COMPARE_GREATER", "CONJUNCTION", "ORDER_")):
        return dict.fromkeys(("children", "left", "right"), "order")
    if kind.endswith("BETWEEN") or kind == "OPERATOR_NOT" or "null_order" in node:
        return dict.fromkeys(("children", "input", "lower", "upper", "expression"), "order")
    if kind.startswith("COMPARE"):
        return dict.fromkeys(
            ("children", "left", "right"), "order" if any(map(_is_number, branches)) else None
        )
    if kind in ("OPERATOR_COALESCE", "CASE_EXPR") or "when_expr" in node:
        return {
            "when_expr": "order",
            "children": beside,
            "case_checks": beside,
            "then_expr": beside,
            "else_expr": beside,
        }
    if name in _PASSING:
        return {0: beside if name == "nullif" else need, 1: "order" if name.startswith("arg") else None}
    if kind == "SELECT_NODE":
        return {"select_list": need, "where_clause": "order"}
    count = len(node.get("children", ()))
    return {place: _need_of(name, place, count) for place in range(count)}


def _is_number(node: Node | None) -> bool:
    if not node or node.get("class") != "CONSTANT":
        return bool(node and node.get("function_name") in ("+", "-", "*", "/"))
    return not node["value"]["is_null"] and node["value"]["type"]["id"] != "VARCHAR"


@functools.cache
def _need_of(function: str, place: int, count: int) -> Need:
    with cursor() as connection:
        found = connection.execute(
            "SELECT DISTINCT coalesce(parameter_types[$place], varargs, 'ANY') FROM duckdb_functions() WHERE "
            "function_name = $name AND (len(parameter_types) = $count OR varargs IS NOT NULL)",
            {"name": function, "place": place + 1, "count": count},
        ).fetchall()
    if not (kinds := {kind for (kind,) in found}) or kinds & {"VARCHAR", "ANY", "T", "JSON", "BLOB"}:
        return None
    if "DOUBLE" in kinds and function != "//":
        return "number"
    return "whole number" if kinds & {"BIGINT", "INTEGER", "TIMESTAMP", "DATE"} else None


def _cast(reference: Node, content: Content | None, need: Need) -> Node:
    if not need or content in (None, "nested") or (content, need) == ("text", "order"):
        return reference
    digits = (
        "replace(replace(x::VARCHAR, '.', ''), ',', '.')"
        if content == "number with a comma"
        else "x::VARCHAR"
    )
    if content == "time":
        template = "x::TIMESTAMPTZ"
    elif need == "whole number":  # A plain cast would round a fraction away.
        whole = rf"replace(regexp_replace({digits}, '\.0*$', ''), '.', ',')"
        template = f"({_DIGITS.format(whole)})::BIGINT"
    else:
        template = f"({_DIGITS.format(digits)})::DOUBLE"
    cast = copy.deepcopy(_expression(template))
    for node in references(cast):
        node["column_names"] = reference["column_names"]
    return cast | {"alias": reference["alias"]}


@functools.cache
def _expression(text: str) -> Node:
    return dict(parse(f"SELECT {text}")["select_list"][0])
