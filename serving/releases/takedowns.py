"""The items that are out of service in a workdir, whichever model is in it."""

import json
from collections.abc import Iterable

from pydantic import AwareDatetime, Field

from ...common import storage
from ...common.errors import InputError
from ...common.stored import Stored
from .manifest import BLOCKED, INDEXED_ITEMS

TAKEDOWNS = "takedowns.json"


class Takedowns(Stored):
    blocked: dict[str, AwareDatetime] = Field(default_factory=dict)
    """By `topk block`, and when."""
    unavailable: list[str] = Field(default_factory=list)
    """By the catalogue, since the last push. A push leaves such items out of its index."""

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

    def files_for(self, scann_export: str) -> dict[str, bytes]:
        """What takes the items out of both flavours of an export, whose indexes are in one order."""
        items = {*self.blocked, *self.unavailable}
        indexed = indexed_items(scann_export) if items else []
        return {BLOCKED: blocked_lines(place for place, item in enumerate(indexed) if item in items)}


def indexed_items(scann_export: str) -> list[str]:
    try:
        return json.loads(storage.read_bytes(f"{scann_export}/{INDEXED_ITEMS}"))
    except (FileNotFoundError, ValueError) as error:
        raise InputError(
            f"{scann_export}/{INDEXED_ITEMS} is missing or damaged. Push a model with `topk run --force`."
        ) from error


def blocked_lines(positions: Iterable[int]) -> bytes:
    """The first line stands for no item, as TensorFlow refuses an empty file."""
    return "".join(f"{position}\n" for position in [-1, *positions]).encode()


def blocked_positions(lines: bytes) -> set[int]:
    return set(map(int, lines.split())) - {-1}
