"""Recognises the logs that our server writes, which are read in their own way whatever the settings say."""

import codecs
import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from ...common.errors import InputError
from ...common.spreadsheets import UNESCAPE
from ...serving.server.slate_format import ESCAPED, FORMAT_VERSION, REACTION_HEADER, SLATE_HEADERS
from ..tables.cells import Cells, is_among, is_text, tidy
from ..tables.files import decompressed, read_errors
from ..tables.names import spellings_of
from ..tables.table import Table
from ..values.ids import parse_ids
from .columns import Roles
from .settings import ColumnSettings, LogSettings

SLATE_OPTIONS = LogSettings(decimal="point", list_separator="none", anonymous_users=[])
LOGGED = ("context", "attributes")
REACTION_ROLES = Roles(
    "user_id",
    "item_id",
    "timestamp",
    (("reward", 1.0),),
    (),
    "request_id",
    None,
    event="event",
    kind="feedback",
    is_ours=True,
)


def starts_as_slate_log(path: str) -> bool:
    return is_slate_header(_first_line(path))


def is_reaction_log(path: str) -> bool:
    """The name comes first, so that a run need not open every file that it has read before."""
    return path.rpartition("/")[2].startswith("reactions-") and _first_line(path) == REACTION_HEADER


def _first_line(path: str) -> tuple[str, ...]:
    with read_errors(path), decompressed(path) as stream:
        start = stream.read(256).removeprefix(codecs.BOM_UTF8)
    return tuple(start.partition(b"\n")[0].decode(errors="replace").strip().split(","))


def is_slate_header(names: Sequence[str]) -> bool:
    """With any more columns, such as a reward, it is a log that somebody has made from one."""
    return tuple(names) in SLATE_HEADERS


def slate_roles(table: Table, columns: ColumnSettings) -> Roles:
    return Roles(
        user="user_id" if "user_id" in table.stored else None,
        item="item_id",
        timestamp="timestamp",
        reward=(),
        context=tuple(next(iter(spellings_of(name, list(table.in_path))), None) for name in columns.context),
        request="request_id",
        propensity="propensity",
        position="rank",
        version="model_version",
        kind="slates",
        is_ours=True,
        logged=tuple(name for name in LOGGED if name in table.stored),
        context_names=tuple(columns.context),
    )


def logged_values(cells: pa.Array, name: str) -> pa.Array:
    """What the requests' contexts, which are JSON, have under one name."""
    encoded = cells.dictionary_encode()
    found = [_parsed(text, dict).get(name, "") for text in encoded.dictionary.to_pylist()]
    return pa.array(map(str, found), pa.string()).take(encoded.indices)


def logged_attributes(cells: pa.Array) -> pa.Array:
    """A cell that something has spoiled is empty."""
    encoded = cells.dictionary_encode()
    texts = encoded.dictionary.to_pylist()
    found = [
        x * all(isinstance(pair, str) and "=" in pair for pair in _parsed(x, list) or [0]) for x in texts
    ]
    return pa.array(found, pa.string()).take(encoded.indices)


def _parsed(text: str, kind: type) -> Any:
    with contextlib.suppress(orjson.JSONDecodeError):
        if isinstance(found := orjson.loads(text), kind):
            return found
    return kind()


def as_served(path: str, cells: Cells) -> Cells:
    """Without the apostrophes that keep a spreadsheet from running the ids."""
    formats = parse_ids(cells.columns["format_version"])[0]
    if any(text.isdecimal() and float(text) > FORMAT_VERSION for text in formats.unique().to_pylist()):
        raise InputError(f"{path} was written by a newer release. Upgrade topk-reinforce.")
    if not (is_escaped := is_among(formats, list(map(str, ESCAPED)))).any():
        return cells
    ids = {
        name: tidy(pc.if_else(is_escaped, pc.replace_substring_regex(values, *UNESCAPE), values))
        for name, values in cells.columns.items()
        if name in ("request_id", "user_id", "item_id", "event", *LOGGED) and is_text(values)
    }
    return replace(cells, columns=cells.columns | ids)
