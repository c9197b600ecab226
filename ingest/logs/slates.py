"""Recognises our server's slate log, which is read in its own way whatever the settings say of other logs."""

import codecs
from collections.abc import Sequence
from dataclasses import replace

import pyarrow.compute as pc

from ...common.errors import InputError
from ...common.spreadsheets import UNESCAPE
from ...serving.server.slate_format import ESCAPED, HEADERS
from ..tables.cells import Cells, is_among, is_text, tidy
from ..tables.files import decompressed, read_errors
from ..tables.names import spellings_of
from ..tables.table import Table
from ..values.ids import parse_ids
from .columns import Roles
from .settings import ColumnSettings, LogSettings

SLATE_OPTIONS = LogSettings(decimal="point", list_separator="none", anonymous_users=[])


def starts_as_slate_log(path: str) -> bool:
    with read_errors(path), decompressed(path) as stream:
        start = stream.read(256).removeprefix(codecs.BOM_UTF8)
    return is_slate_header(start.partition(b"\n")[0].decode(errors="replace").strip().split(","))


def is_slate_header(names: Sequence[str]) -> bool:
    """With any more columns, such as a reward, it is a log that somebody has made from one."""
    return tuple(names) in HEADERS.values()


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
    )


def as_served(path: str, cells: Cells) -> Cells:
    """Without the apostrophes that keep a spreadsheet from running the ids."""
    formats = parse_ids(cells.columns["format_version"])[0]
    if any(text.isdecimal() and float(text) > ESCAPED for text in formats.unique().to_pylist()):
        raise InputError(f"{path} was written by a newer release. Upgrade topk-reinforce.")
    if not (is_escaped := is_among(formats, [str(ESCAPED)])).any():
        return cells
    ids = {
        name: tidy(pc.if_else(is_escaped, pc.replace_substring_regex(values, *UNESCAPE), values))
        for name, values in cells.columns.items()
        if name in ("request_id", "user_id", "item_id") and is_text(values)
    }
    return replace(cells, columns=cells.columns | ids)
