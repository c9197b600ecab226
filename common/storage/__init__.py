"""All access to logs, workdirs and artifacts, by a local path or a URI such as s3:// or gs://.

A missing file raises FileNotFoundError, and a bucket's other faults a StorageError. A local disk's faults
stay OSErrors. Nothing here imports TensorFlow, and only a URI or `open_file` imports Arrow.
"""

from .entry import S3_ENDPOINTS, Entry, absolute, is_remote
from .files import (
    copy_file,
    copy_folder,
    exists,
    list_entries,
    list_folder,
    make_folder,
    open_file,
    read_bytes,
    remove,
    stat,
    walk,
    write_bytes,
)
from .locks import confirm_locks, exclusive, shared_by_steps
from .privacy import keep_private, make_private_folder, private_opener
from .staging import local_copy, local_output, scratch_folder, whole_file

__all__ = [
    "S3_ENDPOINTS",
    "Entry",
    "absolute",
    "confirm_locks",
    "copy_file",
    "copy_folder",
    "exclusive",
    "exists",
    "is_remote",
    "keep_private",
    "list_entries",
    "list_folder",
    "local_copy",
    "local_output",
    "make_folder",
    "make_private_folder",
    "open_file",
    "private_opener",
    "read_bytes",
    "remove",
    "scratch_folder",
    "shared_by_steps",
    "stat",
    "walk",
    "whole_file",
    "write_bytes",
]
