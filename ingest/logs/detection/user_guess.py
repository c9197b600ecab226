"""Guesses who the user is, which ids are anonymous, and what stands in for those."""

from collections.abc import Sequence

import pandas as pd
import pyarrow as pa

from ....common.errors import InputError
from ..cells import is_empty
from .advice import setting
from .names import fold, usual_names
from .placeholders import Visits, suspects_among
from .samples import Sample

_MAX_ROWS = 5_000_000  # that are searched for anonymous users


def rank_users(sample: Sample, item: str, candidates: list[str], warnings: list[str]) -> list[str]:
    """A shop or an account that many people share is no user, and neither is a column that nobody fills."""
    if not (filled := [name for name in candidates if sample.has_values(name)]):
        return candidates
    rows = _known(sample.table(item, filled))
    visits, devices = usual_names("visit", candidates), usual_names("session", candidates)
    ranked = [name for name in filled if name not in visits and rows[name].any()] or candidates
    ranked += [name for name in candidates if name not in ranked]
    first, *others = ranked
    if first not in filled or first in visits:
        return ranked
    counts = rows[rows[first] != ""].where(rows != "").nunique()
    is_named, is_organisation = "user" in fold(first), bool(usual_names("organisation", [first]))
    for other in (name for name in others if name in filled and counts[name] > counts[first]):
        ratio = counts[other] / max(counts[first], 1)
        if counts[first] == 1 and other not in visits and not (is_named and other in devices and ratio < 20):
            warnings.append(f"Column {first!r} holds only one value, so {other!r} is taken for the user.")
            return [other, *(name for name in ranked if name != other)]
        is_person = other not in usual_names("device", [other])
        limit = 20 if is_named else 1 if is_organisation and is_person else 5
        if counts[first] == 1 and is_organisation if other in visits else ratio > limit:
            raise InputError(
                f"{sample.path}: {first!r} has {counts[first]:,} different values, and {other!r} has "
                f"{counts[other]:,}, so the first may be a shop or a team. Say which is the user: "
                f"{setting('columns.user', other)} or {setting('columns.user', first)}"
            )
    if counts[first] == 1 and rows[first].all() and len(rows) >= (3 if is_organisation else 20):
        doubt = f"Column {first!r} holds only one value, so it may not be the user."
        if is_organisation:
            raise InputError(
                f"{sample.path}: {doubt} Name the user: --set columns.user=NAME, or --set columns.user=null "
                "if the logs have none"
            )
        warnings.append(f"{doubt} Check columns.user.")
    # Somebody who signs in halfway would be two users, but keeps the same cookie.
    for other in (name for name in devices if name in filled and name not in (first, *visits)):
        mixed = rows[first].where(rows[first] != "", "\0" + rows[other])
        if rows[other].all() and not rows[first].all() and 1 < rows[other].nunique() < mixed.nunique():
            return [other, *(name for name in ranked if name != other)]
    return ranked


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
