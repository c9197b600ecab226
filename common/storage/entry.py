"""What a store says of a path."""

import os
from dataclasses import dataclass
from typing import Literal


def is_remote(path: str | os.PathLike[str]) -> bool:
    """Whether it is a URI. A file:// one counts, and so takes the code that a bucket does."""
    return "://" in os.fspath(path)


@dataclass(frozen=True)
class Entry:
    path: str
    kind: Literal["file", "folder", "other"]
    size: int = 0
    modified: int = 0
    """In epoch nanoseconds, by the store's clock."""

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]
