"""Tells a file's format from its first bytes, and refuses the formats that are not read."""

import re
from typing import Literal

from ....common.errors import InputError
from ..files import open_file
from ..limits import MAX_NESTING
from .decoding import FileStart
from .framing import starts_with_record

FORMATS = "CSV, JSON Lines, Parquet or TFRecord"
_OTHER_LOGS = {
    rb"Obj\x01": "an Avro file",
    rb"ORC[\x00-\x1f]": "an ORC file",
    rb"ARROW1": "an Arrow IPC file",
    rb"PAR1": "a Parquet file inside a compressed one",
    rb"\xfd7zXZ": "an xz archive",
    rb"(?s)..[\x00-\x3f]\x00{5}....\x0a": "a TFRecord file with a wrong checksum",
}
_OTHER_FILES = {
    rb"(?s)PK\x03\x04.*?(\[Content_Types\]\.xml|xl/work|mimetypeapplication/)": "an Excel workbook",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"(?s).{257}ustar[\x00 ]": "a tar archive",
    rb"SQLite format 3": "an SQLite database",
}


class NotALogError(InputError):
    """A file that is an error when named, and is passed over when met in a folder."""


def is_parquet(path: str) -> bool:
    with open_file(path) as file:
        return bool(file.read(4) == b"PAR1")


def detect_format(path: str, start: FileStart) -> Literal["tfrecord", "jsonl", "text"]:
    if starts_with_record(start.data):
        return "tfrecord"
    # Passing over logs in another format would train on part of the data, so those stop a folder too.
    for formats, error in ((_OTHER_LOGS, InputError), (_OTHER_FILES, NotALogError)):
        for magic, name in formats.items():
            if re.match(magic, start.data):
                raise error(f"{path} is {name}, which is not supported. Save the logs as {FORMATS}.")
    if start.data.startswith(b"PK\x03\x04"):
        raise NotALogError(
            f"{path} is a zip archive among other files, and is read only if it is named, alone or as *.zip. "
            "One inside another archive must be unpacked."
        )
    text = start.text.lstrip()
    if re.match(rf"(\[\s*){{{MAX_NESTING}}}", text):
        raise NotALogError(
            f"{path} is JSON lists, nested too deeply to be a log. Write one object to a line."
        )
    if re.match(r'\[\s*\{\s*"|\{[ \t]*\n\s*"', text):
        raise NotALogError(
            f"{path} is JSON, but not JSON Lines. Write one object to a line, as jq -c '.[]' does to a list."
        )
    # A piece of a split file starts in the middle of a line, so the first line alone does not decide.
    opens = [bool(re.match(r'\s*\{\s*"', line)) for line in text.split("\n", 20)[:20] if line.strip()]
    return "jsonl" if opens and (opens[0] or 2 * sum(opens) >= len(opens)) else "text"
