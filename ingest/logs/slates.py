"""Recognises our server's slate log, which is read in its own way whatever the settings say of other logs."""

import codecs
from collections.abc import Sequence

from ...serving.server.slate_format import HEADERS
from .columns import Roles, spellings_of
from .files import decompressed, open_file, read_errors
from .formats.layout import Layout
from .settings import ColumnSettings, LogSettings

SLATE_OPTIONS = LogSettings(decimal="point", list_separator="none", anonymous_users=[])


def starts_as_slate_log(path: str) -> bool:
    with read_errors(path), open_file(path) as file:
        start = decompressed(file).read(256).removeprefix(codecs.BOM_UTF8)
    return is_slate_header(start.partition(b"\n")[0].decode(errors="replace").strip().split(","))


def is_slate_header(names: Sequence[str]) -> bool:
    """With any more columns, such as a reward, it is a log that somebody has made from one."""
    return tuple(names) in HEADERS.values()


def slate_roles(layout: Layout, columns: ColumnSettings) -> Roles:
    return Roles(
        user="user_id" if "user_id" in layout.stored else None,
        item="item_id",
        timestamp="timestamp",
        reward=(),
        context=tuple(next(iter(spellings_of(name, list(layout.in_path))), None) for name in columns.context),
        request="request_id",
        propensity="propensity",
        position="rank",
        version="model_version",
        kind="slates",
    )
