"""Finds the ids that stand for nobody, and the words that stand for no number."""

import json
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..cells import Cells, is_among, is_text, matches, spread_sample
from ..columns import Roles
from ..values.ids import parse_ids
from ..values.nulls import NO_ID, NO_PAGE, NOT_AVAILABLE
from .advice import setting

# A real user may be called any of these, so the data must bear the spelling out.
_WORDS = (
    r"(?i)[(<\[{]?(?:null|none|nil|nan|n/?a|#n/a|undefined|unknown|unidentified|unset|missing|empty|false"
    r"|(?:anonymous|anon|guest|default|no)[ _-]?(?:user|id)|anonymous|anon|guest|default|not[ _-]?set"
    r"|(?:logged|signed)[ _-]?out|not[ _-]?logged[ _-]?in)[)>\]}]?|[-?.]+"
)
_NUMBERS = r"0[-0]*(?:\.0+)?|-(?:1|9+)(?:\.0+)?|9{6,}|2147483647|4294967295"
_PAIR = ["user", "visit"]
_ENOUGH_USERS = 20
_ENOUGH_VISITS = 10


def suspects_among(ids: pa.Array) -> list[str]:
    """Those that are spelt as placeholders are."""
    if pa.types.is_integer(ids.type):  # Few need turning into text.
        numbers = ids.drop_null().to_numpy()
        ids = pa.array(
            np.unique(
                numbers[(numbers <= 0) | (numbers % np.uint32(10**6) == 999_999) | (numbers >= 2**31 - 1)]
            )
        )
    distinct = parse_ids(ids.unique())[0]
    is_suspect = matches(distinct, f"{_NUMBERS}|{_WORDS}") | is_among(distinct, NO_ID)
    return sorted(distinct.filter(pa.array(is_suspect)).to_pylist())


def has_busy_suspect(users: pa.Array) -> bool:
    """A quick look that spares nearly all files a closer one."""
    sample = spread_sample(users)
    if is_text(users) and is_among(sample, NO_ID).any():
        return True
    ids, rows = sample.value_counts().flatten()
    busiest = ids.take(pc.top_k_unstable(rows, 10)) if len(ids) else ids
    suspects = suspects_among(busiest)
    return bool(suspects and (suspects != ["0"] or suspects_among(busiest[:3])))


class Visits:
    """Who came how often. A visit is a session, or for a suspect that has none, a time."""

    def __init__(self) -> None:
        self.rows = 0
        self._times: list[pa.Table] = []
        self._sessions: list[pa.Table] = []

    def add(self, users: pa.Array, times: pa.Array, sessions: pa.Array | None) -> None:
        self.rows += len(users)
        users, sessions = parse_ids(users)[0], parse_ids(users[:0] if sessions is None else sessions)[0]
        is_known = pa.array(~is_among(sessions, ["", *suspects_among(sessions)]), pa.bool_())
        self._times.append(_distinct(pa.table([users, parse_ids(times)[0]], _PAIR)))
        self._sessions.append(_distinct(pa.table([users[: len(sessions)], sessions], _PAIR).filter(is_known)))

    def has_enough_users(self) -> bool:
        """A file that is sorted by user starts with few of them."""
        return len(_counts(self._times)) >= _ENOUGH_USERS

    def placeholders(self) -> tuple[str, ...]:
        """The suspects that behave like a crowd, and not like one more user."""
        times, sessions = _counts(self._times), _counts(self._sessions)
        suspects = suspects_among(pa.array(times.index, pa.string()))
        others = times.index.difference(suspects)
        # Where only anonymous rows have a session, the others' visits must be told by their times.
        has_sessions = 2 * len(others.intersection(sessions.index)) >= len(others)

        def is_crowd(name: str) -> bool:
            by_session = has_sessions and name in sessions.index
            visits = sessions if by_session else times
            return _is_crowd(name, visits[name], visits.drop(suspects, errors="ignore"), by_session)

        return tuple(name for name in suspects if name in NO_ID or is_crowd(name))


def _distinct(pairs: pa.Table) -> pa.Table:
    # Arrow may ask for gigabytes to group no rows.
    return pairs.group_by(_PAIR).aggregate([]) if len(pairs) else pairs


def _counts(pairs: list[pa.Table]) -> pd.Series:
    """By user, the largest first."""
    users, counts = _distinct(pa.concat_tables(pairs))["user"].value_counts().flatten()
    found = pd.Series(counts.to_numpy(), users.to_numpy(zero_copy_only=False))
    return found.drop("", errors="ignore").sort_values(ascending=False, kind="stable")


def _is_crowd(name: str, visits: int, others: pd.Series, by_session: bool) -> bool:
    is_zero, is_number = not name.strip("0."), bool(re.fullmatch(_NUMBERS, name))
    if visits < 2 or others.empty:
        return visits > 1 and (not is_zero or (by_session and visits >= _ENOUGH_VISITS))
    ids, most = pa.array(others.index, pa.string()), others.iloc[0]
    if is_zero or (is_number and name[0] != "-"):
        if not matches(ids, r"0*\d(?:\.0+)?" if is_zero else rf"\d{{{len(name)}}}").any():
            return bool(visits > 1.5 * most and (by_session or visits > 2))
        # Ids often count from 0, and from the most active user. Then the next ones stand out as well.
        lead = max(3 if by_session else 4, most / others.iloc[min(6, len(others) - 1)])
        is_much = visits > others.sum() / 10 or visits > 10 * most
        return bool(visits > lead * most and is_much and (len(others) >= 5 or visits > 10 * most))
    is_foreign = not matches(ids, r"-\d.*").any() if is_number else matches(ids, r".*\d.*").all()
    return bool(visits > 2 * most or (is_foreign and visits > min(most, 3 * others.median())))


def note_on_busiest(busiest: Sequence[tuple[str, int]], rows: int, anonymous: Sequence[str]) -> list[str]:
    """`busiest` are the two users with most of the rows. A placeholder may have any spelling."""
    (user, most), (_, second) = busiest
    if most <= (3 if suspects_among(pa.array([user])) else 10) * second:
        return []
    ids = json.dumps([*anonymous, user], ensure_ascii=False)
    return [
        f"User {user!r} has {most:,} of {rows:,} impressions, far more than any other. If that id stands for "
        f"anonymous visitors: {setting('logs.anonymous_users', ids)}"
    ]


def missing_values(cells: Cells, roles: Roles, in_ids: bool) -> dict[str, tuple[str, ...]]:
    """By column, the spellings that mean an empty cell in this file. One cell alone shows no habit."""
    found = {}
    for name in filter(None, (roles.item, roles.request, *roles.numeric)):
        values = cells.columns[name] if name == roles.item else spread_sample(cells.columns[name])
        if not is_text(values):
            continue
        if name in roles.numeric:
            named = {event.casefold() for event in roles.reward_values}
            spellings = [word for word in NOT_AVAILABLE if word.casefold() not in named]
            found[name] = _frequent(values, spellings, max(2, len(values) // 100))
        elif in_ids:
            words = () if name == roles.item else NO_PAGE
            found[name] = _frequent(values, (*NO_ID, *words), 2)
    return {name: spellings for name, spellings in found.items() if spellings}


def _frequent(values: pa.Array, spellings: Iterable[str], least: int) -> tuple[str, ...]:
    found = is_among(values, spellings)
    counts = values.filter(pa.array(found)).value_counts().to_pylist() if found.any() else []
    return tuple(sorted(each["values"] for each in counts if each["counts"] >= least))
