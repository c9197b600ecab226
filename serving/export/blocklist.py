"""The file of items that an export must never recommend."""

import codecs
import os

from ...common import storage
from ...common.errors import InputError

MAX_BYTES = 256 << 20


def read_blocklist(path: str | None, setting: str = "serving.blocklist") -> set[str]:
    """One id to a line."""
    if path is None:
        return set()
    try:
        found = storage.stat(os.path.expanduser(path))
        if found and found.size > MAX_BYTES:
            raise InputError(
                f"{setting}, {path}, is over the limit of {MAX_BYTES >> 20} MiB. Is it a list of ids?"
            )
        content = storage.read_bytes(os.path.expanduser(path))
        is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        lines = content.decode("utf-16" if is_utf16 else "utf-8-sig").splitlines()
    except OSError as error:
        raise InputError(f"Cannot read {setting}, {path}: {error.strerror}.") from None
    except UnicodeError:
        raise InputError(f"{setting}, {path}, is not UTF-8 text. Save it as UTF-8.") from None
    return {line.strip() for line in lines} - {""}
