"""Decodes the start of a text file, from which its format and its layout are told."""

import codecs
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
# The usual code pages, the likeliest first, each with the letters that text in it has.
_LATIN = {"cp1252": "À-ÿŒœ€‘’“”–—°®™«»£", "cp1250": "À-ž€‘’„“”–—°"}
_OTHER_SCRIPTS = {
    "cp1251": "А-яЁёІіЇїЄєҐґ«»–—",
    "cp949": "가-힣",
    "cp932": "\u3000-ヿ一-鿿！-～",
    "gbk": "\u3000-〿一-鿿！-～",
    "cp1253": "Ά-ώ",
    "cp1252": "À-ÿ",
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


def words_outside_utf8(path: str) -> list[bytes]:
    """A few, from the first 64 MiB."""
    with open_file(path) as file:
        stream = decompressed(file)
        for _ in range(64):
            if not (data := stream.read(1 << 20)):
                break
            # A block may start or end within a character.
            if "\ufffd" in data.decode(errors="replace")[3 : -3 if len(data) >> 20 else None]:
                words = re.findall(rb"(?<![A-Za-z])[A-Za-z]{0,20}[\x80-\xff][@-{}~\x80-\xff]*", data)
                return [word for word in words if word.decode(errors="ignore").encode() != word][:200]
    return []


def advise_encoding(path: str, section: str) -> str:
    """A code page cannot be told for sure, so this shows how the likeliest ones read a word of the file."""
    words = words_outside_utf8(path)
    # Latin scripts have an accent here and there, and others have nothing but letters outside ASCII.
    is_latin = (
        sum(bool(re.search(rb"[\x80-\xff].?[\x80-\xff].?[\x80-\xff]", word)) for word in words)
        <= len(words) / 3
    )
    fitting = []
    for encoding, letters in (_LATIN if is_latin else _OTHER_SCRIPTS).items():
        texts = [word.decode(encoding, "replace") for word in words]
        good = [
            text
            for text in texts
            if re.fullmatch(f"[ -~{letters}]+", text) and text in (text.lower(), text.upper(), text.title())
        ]
        if len(good) > 0.7 * len(texts):
            fitting.append(f"--set {section}.encoding={encoding} for {good[0][:20]!r}")
    return ", or ".join(fitting[:3]) or f"--set {section}.encoding=cp1252, or the code page of its language"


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
