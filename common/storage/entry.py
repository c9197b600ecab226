"""Paths, and what a store says of them."""

import os
from dataclasses import dataclass
from typing import Literal

# The variables that may give s3:// a server other than Amazon's. S3_ENDPOINT is TensorFlow's name.
S3_ENDPOINTS = ("AWS_ENDPOINT_URL_S3", "S3_ENDPOINT", "AWS_ENDPOINT_URL")


def is_remote(path: str | os.PathLike[str]) -> bool:
    """Whether it is a URI. A file:// one counts, and so takes the code that a bucket does."""
    return "://" in os.fspath(path)


def absolute(path: str | os.PathLike[str]) -> str:
    text = os.fspath(path)
    return text.rstrip("/") if is_remote(text) else os.path.abspath(os.path.expanduser(text))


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
