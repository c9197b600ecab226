"""The one set of items that a workdir has withdrawn, and the files that name them. It needs no TensorFlow."""

import codecs
import json
import os
from collections.abc import Collection, Iterable
from typing import Any, ClassVar

from pydantic import AwareDatetime, Field

from ...common import storage
from ...common.errors import InputError
from ...common.stored import Stored
from .checksums import CHECKSUMS, Checksums
from .manifest import BLOCKED, INDEXED_ITEMS

TAKEDOWNS = "takedowns.json"
MAX_LIST_BYTES = 256 << 20


class Takedowns(Stored):
    """By the cause of each. An item stays out for as long as any cause holds."""

    FORMAT_VERSION: ClassVar[int] = 2

    blocked: dict[str, AwareDatetime] = Field(default_factory=dict)
    """By `topk block`, and when."""
    blocklist: list[str] = Field(default_factory=list)
    unavailable: list[str] = Field(default_factory=list)
    """The catalogue says so, or does not list them."""
    left_out: list[str] | None = None
    """By the last model to be pushed, if no run said why. None where an earlier release pushed it."""
    in_force: bool = True
    """False from a change until every version heeds it."""

    @classmethod
    def migrated(cls, content: dict[str, Any]) -> dict[str, Any]:
        return {"in_force": False} | content

    @classmethod
    def of(cls, serving_folder: str) -> "Takedowns":
        path = f"{serving_folder}/{TAKEDOWNS}"
        if not storage.exists(path):
            return cls()
        try:
            return cls.read(path)
        except InputError as error:
            if error.__cause__ is None:
                raise
            raise InputError(
                f"{path} is damaged, and a push without it would bring blocked items back. Restore it, or "
                "delete it and block them again."
            ) from error

    def save(self, serving_folder: str) -> None:
        self.write(f"{serving_folder}/{TAKEDOWNS}")

    def updated(self, **changes: object) -> "Takedowns":
        return self.model_copy(update=changes)

    @property
    def items(self) -> set[str]:
        return {*self.blocked, *self.blocklist, *self.unavailable, *(self.left_out or ())}


def read_blocklist(path: str | None, setting: str = "serving.blocklist") -> set[str]:
    """One id to a line."""
    if path is None:
        return set()
    try:
        found = storage.stat(os.path.expanduser(path))
        if found and found.size > MAX_LIST_BYTES:
            raise InputError(
                f"{setting}, {path}, is over the limit of {MAX_LIST_BYTES >> 20} MiB. Is it a list of ids?"
            )
        content = storage.read_bytes(os.path.expanduser(path))
        is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        lines = content.decode("utf-16" if is_utf16 else "utf-8-sig").splitlines()
    except OSError as error:
        raise InputError(f"Cannot read {setting}, {path}: {error.strerror}.") from None
    except UnicodeError:
        raise InputError(f"{setting}, {path}, is not UTF-8 text. Save it as UTF-8.") from None
    return {line.strip() for line in lines} - {""}


def indexed_items(scann_export: str) -> list[str]:
    try:
        return json.loads(storage.read_bytes(f"{scann_export}/{INDEXED_ITEMS}"))
    except (FileNotFoundError, ValueError) as error:
        raise InputError(
            f"{scann_export}/{INDEXED_ITEMS} is missing or damaged. Push a model with `topk run --force`."
        ) from error


def mask_for(scann_export: str, items: Collection[str]) -> bytes:
    """The BLOCKED file that takes the items out of both flavours, whose indexes are in one order."""
    indexed = indexed_items(scann_export) if items else []
    return mask_of(place for place, item in enumerate(indexed) if item in items)


def mask_of(positions: Iterable[int]) -> bytes:
    """The first line stands for no item, as TensorFlow refuses an empty file."""
    return "".join(f"{position}\n" for position in [-1, *sorted(positions)]).encode()


def positions_in(mask: bytes) -> set[int]:
    return set(map(int, mask.split())) - {-1}


def has_mask(version: str) -> bool:
    """The graphs of the earliest releases have none."""
    return storage.exists(f"{version}/{BLOCKED}")


def read_mask(version: str) -> bytes:
    return storage.read_bytes(f"{version}/{BLOCKED}") if has_mask(version) else mask_of([])


def amend_mask(version: str, mask: bytes) -> None:
    """For whoever loads the version from now on. The file loses its checksum first, so none is ever wrong."""
    try:
        checksums = Checksums.of(version)
    except InputError:
        pass  # A server that reads a disk would still load it.
    else:
        if checksums.sha256.pop(BLOCKED, None):
            checksums.write(f"{version}/{CHECKSUMS}")
    storage.write_bytes(f"{version}/{BLOCKED}", mask)


def is_amended(version: str) -> bool:
    """If so, TF Serving may hold it in memory with another mask."""
    if not (has_mask(version) and storage.exists(f"{version}/{CHECKSUMS}")):
        return False
    try:
        return BLOCKED not in Checksums.of(version).sha256
    except InputError:
        return True
