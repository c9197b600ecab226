"""Teaches TensorFlow the kinds of path that it lacks. It has gs:// built in."""

import importlib
import importlib.util
import os

from .errors import InputError


def enable_filesystems(*paths: str) -> None:
    """Call it in each process before `tf.io.gfile` sees `paths`. It opens none of them.

    A process that has used s3:// must end with `os._exit`: tensorflow-io aborts as the interpreter ends.
    """
    path = next((path for path in paths if path.startswith("s3://")), None)
    if path is None:
        return
    if importlib.util.find_spec("tensorflow_io") is None:
        raise InputError(
            f"TensorFlow needs tensorflow-io to open {path}. Install topk-reinforce with its s3 extra."
        )
    # AWS's own tools read AWS_ENDPOINT_URL, and tensorflow-io only S3_ENDPOINT.
    if endpoint := os.environ.get("AWS_ENDPOINT_URL"):
        os.environ.setdefault("S3_ENDPOINT", endpoint)
    importlib.import_module("tensorflow_io")
