"""Says which setting to give when a file lacks the columns that are wanted."""

import difflib
import re
import shlex
from collections.abc import Sequence

from ..limits import MAX_NESTING
from .names import fold, usual_names

_WITHOUT = {"user": "if the logs have no users", "reward": "to count every row as 1"}


def setting(key: str, value: str) -> str:
    """As it is typed in a shell."""
    return f"--set {shlex.quote(f'{key}={value}')}"


def list_names(header: Sequence[str]) -> str:
    listed = ", ".join(repr(name[:40]) for name in header[:40]) + (", ..." if len(header) > 40 else "")
    is_cut = any(name.count(".") >= MAX_NESTING - 1 for name in header)
    return listed + f" (what is nested over {MAX_NESTING} levels deep is not read)" * is_cut


def explain_headless(path: str, first_row: Sequence[str]) -> str:
    names = ",".join(f"NAME{place}" for place in range(1, min(len(first_row), 40) + 1))
    return (
        f"{path} has no header. Its first row is data: {list_names(first_row)}.\n"
        f"  Name its {len(first_row)} columns in order: --set logs.column_names={names}\n"
        "  Call the main ones user_id, item_id, timestamp and reward, so that they are found."
    )


def explain_missing(
    path: str, header: Sequence[str], missing: Sequence[tuple[str, str]], taken: Sequence[str]
) -> str:
    """`missing` has the role and the wanted name of each column that is not there."""
    absent = " or ".join(repr(name) for _, name in missing)
    lines = [f"{path} has no column {absent}. It has: {list_names(header)}."]
    unused = [name for name in header[:1000] if name and name not in taken]
    for role, wanted in missing:
        nearest = _nearest(role, wanted, unused)
        guess = f" (the nearest to {wanted!r} is {nearest!r})" if nearest else ""
        usual = usual_names(role, unused)
        if (
            nearest
            and len(usual) > 1
            and any(usual_names(kind, [nearest]) for kind in ("organisation", "rating"))
        ):
            nearest, guess = None, f" (it may be {usual[0]!r} or {usual[1]!r})"
        other = f", or --set columns.{role}=null {_WITHOUT[role]}" if role in _WITHOUT else ""
        lines.append(
            f"  Name the {role} column{guess}: {setting(f'columns.{role}', nearest or 'NAME')}{other}"
        )
        if role == "reward":
            lines += [
                "  Or, if a row is a page, name its list of clicked items: --set columns.clicked=NAME",
                "  Or, if the clicks are in files of their own, name those: --set feedback.path=PATH",
            ]
    if any(re.fullmatch(r"[-\d.,:/ TZ+]+", name) for name in header):
        lines.append(
            "  If the file has no header, name its columns in order: --set logs.column_names=a,b,..."
        )
    else:
        lines.append("  These go by names alone. `topk init` checks its guesses against the data.")
    return "\n".join(lines)


def _nearest(role: str, wanted: str, header: Sequence[str]) -> str | None:
    """A slip of the keys first, then a usual name for the role, then anything alike."""
    names = {fold(name): name for name in header}
    usual = [fold(name) for name in usual_names(role, header)]
    slip, alike = (difflib.get_close_matches(fold(wanted), names, 1, cutoff) for cutoff in (0.8, 0.65))
    nearest = next((names[name] for name in slip + usual + alike), None)
    if role == "timestamp" and nearest in (clocks := usual_names("clock", header)) + (
        dates := usual_names("date", header)
    ):
        return f"{dates[0]} + {clocks[0]}" if dates and clocks else nearest
    return nearest
