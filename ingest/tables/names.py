"""How the names of columns are compared, and how they and settings are written in messages."""

import functools
import re
import shlex
import unicodedata
from collections.abc import Sequence

from .limits import MAX_NESTING


@functools.lru_cache(maxsize=1 << 14)
def fold(name: str) -> str:
    """RecBole writes a type after each name."""
    name = re.sub(r"[\s_\-\ufeff\u200b]+", "", unicodedata.normalize("NFKC", name).casefold())
    return re.sub(r"(?<=.):(token|float)(seq)?$", "", name)


def spellings_of(wanted: str, header: Sequence[str]) -> list[str]:
    exact = [name for name in header if name == wanted]
    return exact or [name for name in header if name and fold(name) == fold(wanted)]


def list_names(header: Sequence[str]) -> str:
    listed = ", ".join(repr(name[:40]) for name in header[:40]) + (", ..." if len(header) > 40 else "")
    is_cut = any(name.count(".") >= MAX_NESTING - 1 for name in header)
    return listed + f" (what is nested over {MAX_NESTING} levels deep is not read)" * is_cut


def setting(key: str, value: str) -> str:
    """As it is typed in a shell."""
    return f"--set {shlex.quote(f'{key}={value}')}"
