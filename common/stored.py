"""JSON files that carry the version of the format that they and their folder are in."""

import json
from typing import Any, ClassVar, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from . import storage
from .errors import InputError

S = TypeVar("S", bound="Stored")


def write_arrays(path: str, arrays: dict[str, Any]) -> None:
    with storage.whole_file(path) as partial, open(partial, "wb") as file:
        np.savez(file, **arrays)


def read_arrays(path: str) -> dict[str, Any]:
    """None of them, if there is no file."""
    try:
        with storage.open_file(path) as file:
            return dict(np.load(file))
    except FileNotFoundError:
        return {}


class Stored(BaseModel):
    FORMAT_VERSION: ClassVar[int] = 1
    IS_PRIVATE: ClassVar[bool] = False

    def write(self, path: str) -> None:
        content = {"format_version": self.FORMAT_VERSION, **self.model_dump(mode="json")}
        text = json.dumps(content, indent=2, allow_nan=False) + "\n"
        storage.write_bytes(path, text.encode(), private=self.IS_PRIVATE)

    @classmethod
    def migrated(cls, content: dict[str, Any]) -> dict[str, Any]:
        """A file's content, of any earlier format, in the current one."""
        return content

    @classmethod
    def read(cls: type[S], path: str) -> S:
        try:
            content = json.loads(storage.read_bytes(path))
            is_newer = content["format_version"] > cls.FORMAT_VERSION
            if not is_newer:
                return cls.model_validate(cls.migrated(content))
        except (OSError, ValidationError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{path} is missing or damaged. Restore it, or run `topk run --force`."
            ) from error
        raise InputError(
            f"{path} has format version {content['format_version']}, and this release reads up to "
            f"{cls.FORMAT_VERSION}. Upgrade topk-reinforce."
        )
