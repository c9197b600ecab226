"""Finds the files that paths, folders and globs name, and opens them wherever they live."""

import contextlib
import io
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from typing import IO

import charset_normalizer
import duckdb
import pyarrow as pa

from ...common import storage
from ...common.errors import InputError
from .archives import archive_around, open_member
from .duck import first_line
from .folders import FoundFile, expand
from .limits import MAX_ROW_CHARACTERS

FORMATS = "CSV, JSON Lines, Parquet or TFRecord"
BLOCK_CHARACTERS = 1 << 22
_CODECS = {rb"\x1f\x8b\x08": "gzip", rb"BZh\d1AY": "bz2", rb"\x28\xb5\x2f\xfd": "zstd"}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp949", "cp1253"]


class NotATableError(InputError):
    """A file that is an error when named, and is passed over when met in a folder."""


def find_files(patterns: Sequence[str]) -> list[FoundFile]:
    """The files in sorted order, each once however many patterns or links lead to it."""
    if not patterns:
        raise InputError("No logs were given. Name a file, a folder or a glob.")
    found: dict[str, FoundFile] = {}
    for pattern in map(os.fspath, patterns):
        with read_errors(pattern):
            files = expand(pattern)
        if not files:
            raise InputError(f"No log files found at {pattern}. Name a log file, or a folder of them.")
        for file in files:
            if file.named or file.identity not in found:
                found[file.identity] = file
    return sorted(found.values(), key=lambda file: file.path)


@contextlib.contextmanager
def open_stream(path: str) -> Iterator[pa.NativeFile | IO[bytes]]:
    try:
        file = storage.open_file(path := storage.absolute(path))
    except OSError:
        if (archive := archive_around(path)) is None:
            raise
        file = open_member(archive, path.removeprefix(f"{archive}/"))
    with file as stream:
        yield stream


@contextlib.contextmanager
def open_file(path: str) -> Iterator[pa.NativeFile]:
    """For reading out of order. In an archive, each step back would unpack from the start."""
    with open_stream(path) as stream:
        if isinstance(stream, pa.NativeFile):
            yield stream
            return
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(stream, copy)
            yield pa.PythonFile(copy, "r")


@contextlib.contextmanager
def decompressed(path: str) -> Iterator[IO[bytes]]:
    """Goes by the first bytes, since names lie."""
    with open_stream(path) as stream:
        start = stream.read(8)
        stream.seek(0)
        codec = next((codec for magic, codec in _CODECS.items() if re.match(magic, start)), None)
        yield pa.input_stream(stream, codec, 1 << 16)


def read_lines(path: str, encoding: str, skipped: int = 0) -> Iterator[str]:
    """Blocks of whole lines. Bytes that are not of the encoding become U+FFFD, which no id may hold."""
    with decompressed(path) as stream:
        text, count = io.TextIOWrapper(stream, encoding, errors="replace"), skipped
        for _ in range(skipped):
            text.readline()
        while block := text.read(BLOCK_CHARACTERS):
            block += text.readline(MAX_ROW_CHARACTERS + 1)
            if len(block) - block.rfind("\n", 0, -1) > MAX_ROW_CHARACTERS + 2:
                row = count + block.count("\n", 0, -1) + 1
                raise InputError(
                    f"{path}, row {row}, is over {MAX_ROW_CHARACTERS:,} characters long. Shorten it."
                )
            count += block.count("\n")
            # Files that were joined end to end keep their byte-order marks, and DOS ended a file with ^Z.
            if block := block.replace("\n\ufeff", "\n").removeprefix("\ufeff").rstrip("\x1a"):
                yield block


def words_outside_utf8(path: str) -> list[bytes]:
    """A few, from the first 64 MiB."""
    with decompressed(path) as stream:
        for _ in range(64):
            text = (stream.read(1 << 20)).decode(errors="surrogateescape")
            # A block may start or end within a character.
            if re.search("[\udc80-\udcff]", text[3:-3] if len(text) > 1 << 18 else text):
                words = (
                    word for word in re.split(r'[\n\r\t,;|"]', text) if re.search("[\udc80-\udcff]", word)
                )
                return [word.encode(errors="surrogateescape") for word in dict.fromkeys(words)][:200]
    return []


def advise_encoding(path: str, section: str) -> str:
    """A code page cannot be told for sure, so this shows how the likeliest ones read a word of the file."""
    words = words_outside_utf8(path) or [b""]
    found = charset_normalizer.from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES)
    fitting = [name for match in found for name in _CODE_PAGES if name in match.could_be_from_charset]
    return ", or ".join(
        f"--set {section}.encoding={name} for {words[0].decode(name, 'replace')[:20]!r}"
        for name in list(dict.fromkeys([*fitting, _CODE_PAGES[0]]))[:3]
    )


@contextlib.contextmanager
def read_errors(path: str) -> Iterator[None]:
    """Turns a failure to read into an error that names the file. A StorageError does so already."""
    try:
        yield
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"Cannot open {path}: {error}") from error
    except (OSError, UnicodeError, pa.ArrowInvalid, pa.ArrowNotImplementedError, duckdb.Error) as error:
        cause = first_line(error).replace("topk://file", path) if isinstance(error, duckdb.Error) else error
        raise InputError(
            f"Cannot read {path}; if it is cut off or damaged, export it again. {cause}"
        ) from error
