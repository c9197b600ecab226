"""Decodes the start of a text file, from which its format and its layout are told."""

import codecs
import io
from dataclasses import dataclass

from ..files import decompressed, open_file
from ..limits import MAX_ROW_CHARACTERS
from ..settings import LogSettings

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@dataclass(frozen=True)
class FileStart:
    data: bytes  # decompressed
    encoding: str
    text: str  # with every line end as \n
    share: float  # of the file

    @property
    def estimated_lines(self) -> int:
        return int((self.text.count("\n") + (not self.text.endswith("\n"))) / self.share)


def read_start(path: str, options: LogSettings) -> FileStart:
    with open_file(path) as file:
        stream = decompressed(file)
        data = stream.read(MAX_ROW_CHARACTERS + 1)
        share = file.tell() / max(file.size(), 1)
    encoding = _encoding(data, options)
    text = io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace").read()
    return FileStart(data, encoding, text, share)


def _encoding(start: bytes, options: LogSettings) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if options.encoding:
        return options.encoding
    # Without a mark, UTF-16 shows as a zero beside each ASCII character.
    even, odd = start[0:256:2], start[1:256:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return "utf-8"
