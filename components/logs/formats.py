"""Tells a file's format from its first bytes, and refuses the formats that are not read."""

import re
from typing import Literal

from ...models.errors import InputError
from .files import decompressed, open_file

_OTHER_LOGS = {
    rb'(\xef\xbb\xbf)?\s*\{[^\n]*\}\s*\n\s*\{\s*"': "JSON Lines",
    rb"(?s)..[\x00-\x3f]\x00{5}....\x0a": "a TFRecord file",
    rb"Obj\x01": "an Avro file",
    rb"ORC[\x00-\x1f]": "an ORC file",
    rb"ARROW1": "an Arrow IPC file",
    rb"PAR1": "a Parquet file inside a compressed one",
    rb"\xfd7zXZ": "an xz archive",
}
_OTHER_FILES = {
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"': "JSON",
    rb"PK\x03\x04": "a zip archive or an Excel workbook",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"(?s).{257}ustar[\x00 ]": "a tar archive",
    rb"SQLite format 3": "an SQLite database",
}


class NotALogError(InputError):
    """A file that is an error when named, and is passed over when met in a folder."""


def detect_format(path: str) -> Literal["parquet", "text"]:
    with open_file(path) as file:
        if file.read(4) == b"PAR1":
            return "parquet"
        file.seek(0)
        start = decompressed(file).read(1 << 16)
    # Passing over logs in another format would train on part of the data, so those stop a folder too.
    for formats, error in ((_OTHER_LOGS, InputError), (_OTHER_FILES, NotALogError)):
        for magic, name in formats.items():
            if re.match(magic, start):
                raise error(f"{path} is {name}, which is not supported. Save the logs as CSV or Parquet.")
    return "text"
