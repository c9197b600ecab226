"""Decodes the start of a text file, from which its format and its layout are told."""

import codecs
import contextlib
import io
import re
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


def advise_encoding(path: str, section: str) -> str:
    """A code page cannot be told for sure, so this shows how the likeliest ones read a word of the file."""
    with open_file(path) as file:
        data = decompressed(file).read(1 << 20)
    words = re.findall(rb"(?<![A-Za-z])[A-Za-z]{0,20}[\x80-\xff][@-z\x80-\xff]*", data)[:200]
    words = [word for word in words if word.decode(errors="ignore").encode() != word]
    if not words:
        return f"--set {section}.encoding=cp1252"
    letters = b"".join(words)
    # Latin scripts have an accent here and there, and others have nothing but letters outside ASCII.
    is_latin = sum(byte >= 0x80 for byte in letters) < len(letters) / 2
    readings = []
    for encoding in ("cp1252", "cp1250") if is_latin else ("cp1251", "cp932", "gbk", "cp949", "cp1253"):
        with contextlib.suppress(UnicodeError):
            texts = [word.decode(encoding) for word in words]
            is_odd = (
                sum(text not in (text.lower(), text.upper(), text.title()) for text in texts) > len(texts) / 4
            )
            readings += [
                (is_odd, f"--set {section}.encoding={encoding} for {text[:20]!r}") for text in texts[:1]
            ]
    readings.sort(key=lambda reading: reading[0])
    return ", or ".join(advice for _, advice in readings[:3]) or f"--set {section}.encoding=latin-1"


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
