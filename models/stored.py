"""JSON files that carry the version of the format that they and their folder are in."""

import json
from typing import ClassVar, TypeVar

import tensorflow as tf
from pydantic import BaseModel, ValidationError

from .errors import InputError

S = TypeVar("S", bound="Stored")


class Stored(BaseModel):
    FORMAT_VERSION: ClassVar[int] = 1

    def write(self, path: str) -> None:
        content = {"format_version": self.FORMAT_VERSION, **self.model_dump(mode="json")}
        with tf.io.gfile.GFile(path, "w") as file:
            file.write(json.dumps(content, indent=2, allow_nan=False) + "\n")

    @classmethod
    def read(cls: type[S], path: str) -> S:
        try:
            with tf.io.gfile.GFile(path) as file:
                content = json.loads(file.read())
            is_newer = content["format_version"] > cls.FORMAT_VERSION
            if not is_newer:
                return cls.model_validate(content)
        except (tf.errors.OpError, ValidationError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is missing or damaged. Restore it, or run `topk run` again.") from error
        raise InputError(
            f"{path} has format version {content['format_version']}, and this release reads up to "
            f"{cls.FORMAT_VERSION}. Upgrade topk-reinforce."
        )
