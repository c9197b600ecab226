"""Takes users' rows out of a folder of slates and reactions, while servers go on writing to it."""

import csv
import io
import os
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import IO

from ...common import storage
from ...common.spreadsheets import as_text
from ..server.log_files import files_of, flush_folder, locked

Row = dict[str, str]


def erase_rows(folder: Path, users: Collection[str]) -> int:
    """Returns how many there were. A reaction that names only its request goes with its slate."""
    names, requests, total = {*users, *map(as_text, users)}, set[str](), 0

    def is_their_slate(row: Row) -> bool:
        if is_theirs := row.get("user_id") in names:
            requests.add(row["request_id"])
        return is_theirs

    def is_their_reaction(row: Row) -> bool:
        return row["user_id"] in names or (not row["user_id"] and row["request_id"] in requests)

    with storage.exclusive(str(folder / ".erasing"), str(folder), wait=600):
        for kind, is_erased in (("slates", is_their_slate), ("reactions", is_their_reaction)):
            total += sum(_rewrite(path, is_erased) for path in files_of(folder, kind))
    return total


def _rewrite(path: Path, is_erased: Callable[[Row], bool]) -> int:
    """Its writer waits only while the rows that came during the copying are copied too."""
    partial, header, erased = path.with_name(".erased"), list[str](), 0
    with locked(path, "rb") as file:
        end = os.fstat(file.fileno()).st_size
    with (
        open(path, "rb") as old,
        open(partial, "w", encoding="utf-8", newline="", opener=storage.private_opener) as new,
    ):

        def copy_up_to(end: int) -> None:
            nonlocal erased
            for cells in csv.reader(_lines(old, end)):
                header[:] = header or cells
                # A row that a crash cut short may be anyone's, and no run reads it.
                if len(cells) != len(header) or (
                    cells != header and is_erased(dict(zip(header, cells, strict=True)))
                ):
                    erased += 1
                else:
                    csv.writer(new).writerow(cells)

        copy_up_to(end)
        with locked(path, "rb"):
            copy_up_to(os.fstat(old.fileno()).st_size)
            if erased:
                new.flush()
                os.fsync(new.fileno())
                partial.replace(path)
                flush_folder(path.parent)
    partial.unlink(missing_ok=True)
    return erased


def _lines(file: IO[bytes], end: int) -> Iterator[str]:
    while line := file.readline(end - file.tell()):
        yield from io.StringIO(line.decode(errors="replace"), newline="")
