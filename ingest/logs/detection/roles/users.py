"""Guesses who the user is, which ids are anonymous, and what stands in for those."""

import re
from collections.abc import Sequence

import pandas as pd
import pyarrow as pa

from .....common.errors import InputError
from ...cells import is_empty
from ..advice import setting
from ..names import fold, usual_names
from ..placeholders import Visits, note_on_busiest, suspects_among
from ..samples import Sample

_MAX_ROWS = 5_000_000  # that are searched for anonymous users
_OF_SOMEBODY = re.compile(
    r"(?!.*(req|order|impression|event|page|trans|cart|query|search)).*(id|ref|key|hash|mail)"
)


def rank_users(sample: Sample, item: str, free: list[str], warnings: list[str]) -> list[str]:
    """A shop or an account that many people share is no user, and neither is a column that nobody fills."""
    candidates = usual_names("user", free)
    if not (filled := list(filter(sample.has_values, candidates))):
        return candidates
    rows, visits = _known(sample.table(item, filled)), usual_names("visit", candidates)
    first = next((name for name in filled if name not in visits and rows[name].any()), candidates[0])
    if first in filled and first not in visits:
        first = _person(sample, item, free, first, rows, warnings)
        # Somebody who signs in halfway would be two users, but keeps the same cookie.
        for cookie in (name for name in usual_names("session", filled) if name not in visits):
            mixed = rows[first].where(rows[first] != "", " " + rows[cookie])
            if rows[cookie].all() and not rows[first].all() and 1 < rows[cookie].nunique() < mixed.nunique():
                first = cookie
    return [first, *(name for name in candidates if name != first)]


def _person(
    sample: Sample, item: str, free: list[str], first: str, rows: pd.DataFrame, warnings: list[str]
) -> str:
    """`first`, unless each of its values covers many of another column that could be the user."""
    counts = rows[rows[first] != ""].where(rows != "").nunique()
    is_named, is_organisation = "user" in fold(first), bool(usual_names("organisation", [first]))
    groups, visits = counts[first], usual_names("visit", list(rows))
    finer = {name: count for name, count in counts.items() if count > groups and name not in visits}
    for other, count in finer.items():
        is_cookie = bool(usual_names("session", [other]))
        if groups == 1 and not (is_named and is_cookie and count < 20):
            warnings.append(f"Column {first!r} holds only one value, so {other!r} is taken for the user.")
            return str(other)
        is_person = not usual_names("device", [other])
        if count > groups * (20 if is_named else 1 if is_organisation and is_person else 5):
            raise _question(sample, first, groups, other, count)
    if is_organisation:
        for other in (name for name in free[:100] if name not in rows and _names_somebody(sample, name)):
            pairs = sample.table(item, [first, other]).drop_duplicates()
            if 5 * groups <= len(pairs) == pairs[other].nunique() <= len(rows) / 2:
                raise _question(sample, first, groups, other, len(pairs))
        if groups == 1 and len(rows) > 2 and rows[first].all():
            raise InputError(
                f"{sample.path}: column {first!r} holds only one value, so it may be a shop or a team. Name "
                "the user: --set columns.user=NAME, or --set columns.user=null if the logs have none"
            )
    if groups < (10 if is_organisation else 2) and len(rows) >= 20 * groups and rows[first].all():
        warnings.append(f"The first rows have very few users in {first!r}: {groups}. Check columns.user.")
    return first


def _names_somebody(sample: Sample, name: str) -> bool:
    return bool(_OF_SOMEBODY.fullmatch(fold(name))) and sample.has_values(name)


def _question(sample: Sample, first: str, groups: int, other: str, count: int) -> InputError:
    return InputError(
        f"{sample.path}: {first!r} has {groups:,} different values, and {other!r} has {count:,}, so the "
        f"first may be a shop or a team. Say which is the user: {setting('columns.user', other)} or "
        f"{setting('columns.user', first)}"
    )


def rank_sessions(sample: Sample, item: str, user: str, candidates: list[str]) -> list[str]:
    """One that is empty where the user is cannot stand in."""
    if len(candidates) < 2:
        return candidates
    rows = _known(sample.table(item, [user, *candidates]))
    rows = rows[rows[user].isin(["", "0"])]
    return sorted(candidates, key=lambda name: (rows[name] == "").sum() > len(rows) / 2)


def doubt_about_busiest(sample: Sample, item: str, user: str, anonymous: list[str]) -> list[str]:
    users = sample.table(item, [user])[user]
    counts = users[~users.isin(["", *anonymous])].value_counts()
    return note_on_busiest(list(counts[:2].items()), len(users), anonymous) if len(counts) >= 10 else []


def find_anonymous(
    logs: Sequence[Sample], item: str, user: str, time: str, session: str | None
) -> tuple[list[str], bool]:
    """The ids that stand for nobody, and whether any user is empty. They may come last in a file."""
    has_suspects, has_empty, rows = False, False, 0
    for users in (users for log in logs for users in log.all_values(user, with_empty=True)):
        has_suspects |= bool(suspects_among(users))
        has_empty |= bool(is_empty(users).any())
        if (rows := rows + len(users)) > _MAX_ROWS:
            break
    if not has_suspects:
        return [], has_empty
    visits, names = Visits(), [user, time, *filter(None, [session])]
    for columns in (columns for log in logs if log.has(user) for columns in log.impressions(item, names)):
        visits.add(columns[user], columns[time], columns.get(session or ""))
        if visits.rows > _MAX_ROWS:
            break
    return list(visits.placeholders() if visits.rows else ()), has_empty


def _known(rows: pd.DataFrame) -> pd.DataFrame:
    """With placeholders left empty. 0 is too often a real id."""
    for name in rows:
        suspects = [each for each in suspects_among(pa.array(rows[name], pa.string())) if each != "0"]
        rows[name] = rows[name].where(~rows[name].isin(suspects), "")
    return rows
