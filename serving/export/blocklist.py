"""The file of items that an export must never recommend."""

import codecs
from pathlib import Path

from ...common.errors import InputError


def read_blocklist(path: str | None) -> set[str]:
    """One id to a line."""
    if path is None:
        return set()
    try:
        content = Path(path).expanduser().read_bytes()
        is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        lines = content.decode("utf-16" if is_utf16 else "utf-8-sig").splitlines()
    except OSError as error:
        raise InputError(f"Cannot read serving.blocklist, {path}: {error.strerror}.") from None
    except UnicodeError:
        raise InputError(f"serving.blocklist, {path}, is not UTF-8 text. Save it as UTF-8.") from None
    return {line.strip() for line in lines} - {""}
