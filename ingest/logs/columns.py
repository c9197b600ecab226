"""Matches the configured columns to a file's header."""

import difflib
import functools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from ...common.errors import InputError
from ..sql.expressions import find_column, names_in, why_no_expression
from ..tables.files import NotATableError
from ..tables.names import fold, list_names, setting, spellings_of
from .settings import ColumnSettings
from .usual_names import usual_names

_WEIGHT = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# A hyphen inside a word belongs to the name, as in watch-time.
_TERM = re.compile(
    rf"\s*(?P<sign>[-+]?)\s*(?:(?P<before>-?{_WEIGHT})\s*\*\s*)?"
    rf"(?P<name>[^-+*\s](?:[^-+*]|(?<=\w)-(?=[^\W\d]))*?)"
    rf"(?:\s*\*\s*(?P<after>-?{_WEIGHT}))?\s*(?=\+|(?<=\s)-|-[\d.\s]|$)"
)
OTHERWISE = {
    "user": ", or --set columns.user=null if the logs have no users",
    "reward": ", or --set columns.reward=null to count every row as 1\n"
    "  Or, if a row is a page, name its list of clicked items: --set columns.clicked=NAME\n"
    "  Or, if the clicks are in files of their own, name those: --set feedback.path=PATH",
}


@dataclass(frozen=True)
class Roles:
    """The columns to read, spelt as the file spells them, or expressions of them."""

    user: str | None
    item: str
    timestamp: str | None  # Only reactions can do without.
    reward: tuple[tuple[str, float], ...]  # empty when every row counts 1, or awaits its feedback
    context: tuple[str | None, ...]
    request: str | None
    propensity: str | None
    position: str | None = None
    clicked: str | None = None
    clock: str | None = None  # the time of day, where `timestamp` holds only dates
    session: str | None = None
    single_item: str | None = None  # for the rows that have no list of items
    reward_values: dict[str, float] = field(default_factory=dict)
    event: str | None = None  # names each reaction
    impressions: tuple[str, ...] = ()  # the events that are no reactions, in lower case
    version: str | None = None
    kind: Literal["rewarded", "unrewarded", "stream", "slates", "feedback"] = "rewarded"
    is_ours: bool = False  # whether our server wrote the file
    logged: tuple[str, ...] = ()  # a slate log's columns of JSON
    context_names: tuple[str, ...] = ()  # as its requests spell them

    @property
    def awaits_feedback(self) -> bool:
        """Whether the file's impressions get their rewards from other rows."""
        return self.kind in ("unrewarded", "stream", "slates")

    @property
    def label(self) -> str | None:
        """Where each item carries its reward, as N12-1 does, the name of the column that is split off."""
        return next((name for name, _ in self.reward if name == label_of(self.item)), None)

    @property
    def numeric(self) -> list[str]:
        rewards = [name for name, _ in self.reward if name != self.label]
        return rewards + list(filter(None, (self.propensity, self.position)))

    @property
    def names(self) -> list[str]:
        names = [
            self.user,
            self.item,
            self.timestamp,
            self.single_item,
            self.clock,
            self.session,
            self.request,
            self.clicked,
            self.event,
            self.version,
            "format_version" if self.is_ours else None,
            *self.logged,
            *self.context,
            *self.numeric,
        ]
        return list(dict.fromkeys(name for name in names if name is not None))


def label_of(item: str) -> str:
    return f"the labels in {item}"


def time_terms(timestamp: str, header: Sequence[str]) -> tuple[str, str | None]:
    """The column of times, or those of `date + time`. Those of `year + month + day` make an expression."""
    terms = [name.strip() for name in timestamp.split("+")]
    if (
        spellings_of(timestamp, header)
        or not 1 < len(terms) <= 6
        or not all(spellings_of(x, header) for x in terms)
    ):
        return timestamp, None
    if len(terms) == 2:
        return terms[0], terms[1]
    quoted = ['"' + name.replace('"', '""') + '"' for name in terms]
    return f"make_timestamp({', '.join([*quoted, '0', '0', '0'][:6])})", None


def match_columns(path: str, header: Sequence[str], columns: ColumnSettings) -> Roles:
    missing: list[tuple[str, str]] = []

    def find(role: str, wanted: str) -> str:
        names = find_column(wanted, header)
        if len(names) > 1:
            raise InputError(f"{path} has {len(names)} columns called {wanted!r}. Rename all but one.")
        if not names:
            missing.append((role, wanted))
        return names[0] if names else wanted

    user, item = columns.user and find("user", columns.user), find("item", columns.item)
    date, clock = time_terms(columns.timestamp, header)
    timestamp, clock = find("timestamp", date), clock and find("timestamp", clock)
    terms = [(find("reward", name), weight) for name, weight in reward_terms(columns, header)]
    clicked = columns.clicked and find("clicked", columns.clicked)
    roles = Roles(
        user=user,
        item=item,
        timestamp=timestamp,
        clock=clock,
        reward=tuple((label_of(item) if name == item else name, weight) for name, weight in terms),
        context=tuple(find("context", name) for name in columns.context),
        request=columns.request and find("request", columns.request),
        propensity=columns.propensity and find("propensity", columns.propensity),
        position=columns.position and find("position", columns.position),
        clicked=None if clicked == item else clicked,
        session=columns.session and find("session", columns.session),
        reward_values=columns.reward_values,
    )
    if not missing:
        _check_reward(path, roles)
        return roles
    # A catalogue of items or of users has no time, and only one side of an impression.
    absent = {role for role, _ in missing}
    unrewarded = not any(name in header for name, _ in roles.reward)
    one_sided = "user" in absent or (unrewarded and (not columns.user or "item" in absent))
    # A time where the header should be marks a piece of a log that was split without repeating it.
    headless = any(re.match(r"\d{9}|\d{4}-\d\d-\d\d", name) for name in header)
    is_catalogue = "timestamp" in absent and one_sided and not headless
    raise (NotATableError if is_catalogue else InputError)(
        _explain_missing(path, header, missing, roles.names)
    )


def count_matches(header: Sequence[str], columns: ColumnSettings) -> int:
    """How many of the main columns a line names: the header is the line that names most."""
    date, _ = time_terms(columns.timestamp, header)
    names = [columns.user, columns.item, date, *dict(reward_terms(columns, header))]
    names += [part for name in names if name and not name.isidentifier() for part in names_in(name)]
    return len({fold(name) for name in header} & {fold(name) for name in names if name})


def _check_reward(path: str, roles: Roles) -> None:
    names = [name for name, _ in roles.reward]
    if roles.clicked and roles.clicked not in names and not (roles.reward_values and len(names) == 1):
        both = setting("columns.reward", " + ".join([roles.clicked, *names]))
        raise InputError(
            f"{path} has both clicks in {roles.clicked!r} and a reward in {names[0]!r}. Say what counts: "
            f"{both}, --set columns.reward=null for the clicks, or --set columns.clicked=null"
        )
    if roles.reward_values and names in ([], [roles.clicked]):
        raise InputError("columns.reward_values needs a column of events. Name it in columns.reward.")
    if len(names) > 1 and any(re.fullmatch(rf"[-+]?{_WEIGHT}", event) for event in roles.reward_values):
        raise InputError(
            "columns.reward_values gives values to numbers, which in a sum of columns cannot be told from "
            "amounts. Name the column of events alone in columns.reward."
        )


def _explain_missing(
    path: str, header: Sequence[str], missing: Sequence[tuple[str, str]], taken: Sequence[str]
) -> str:
    """`missing` has the role and the wanted name of each column that is not there."""
    absent = " or ".join(repr(name[:100]) for _, name in missing)
    lines = [f"{path} has no column {absent}. It has: {list_names(header)}."]
    unused = {fold(name): name for name in header[:1000] if name and name not in taken}
    for role, wanted in missing:
        if reason := why_no_expression(wanted, header):
            lines.append(f"  {reason}")
            continue
        slip, alike = (difflib.get_close_matches(fold(wanted), unused, 1, cutoff) for cutoff in (0.8, 0.65))
        fitting = (
            [unused[x] for x in slip] or usual_names(role, [*unused.values()]) or [unused[x] for x in alike]
        )
        doubt = f" (it may be {fitting[0]!r} or {fitting[1]!r})" if len(fitting) > 1 else ""
        advice = setting(f"columns.{role}", fitting[0] if len(fitting) == 1 else "NAME")
        lines.append(f"  Name the {role} column{doubt}: {advice}{OTHERWISE.get(role, '')}")
    if any(re.fullmatch(r"[-\d.,:/ TZ+]+", name) for name in header):
        lines.append(
            "  If the file has no header, name its columns in order: --set logs.column_names=a,b,..."
        )
    else:
        lines.append("  These go by names alone. `topk init` checks what it proposes against the data.")
    return "\n".join(lines)


def reward_terms(columns: ColumnSettings, header: Sequence[str]) -> list[tuple[str, float]]:
    reward = columns.reward
    if columns.clicked and (reward is None or (reward == "reward" and not spellings_of(reward, header))):
        return [(columns.clicked, 1.0)]
    if not isinstance(reward, str):
        return list((reward or {}).items())
    if spellings_of(reward, header):
        return [(reward, 1.0)]
    terms = list(_parse_sum(reward))
    is_sum = all(spellings_of(name, header) for name, _ in terms)
    return (
        terms
        if is_sum or not (find_column(reward, header) or why_no_expression(reward, header))
        else [(reward, 1.0)]
    )


@functools.lru_cache(maxsize=16)  # Every line that could be a header asks.
def _parse_sum(reward: str) -> tuple[tuple[str, float], ...]:
    terms, position = [], 0
    while position < len(reward) and (term := _TERM.match(reward, position)):
        weight = float(term["sign"] + "1") * float(term["before"] or 1) * float(term["after"] or 1)
        terms.append((term["name"].strip(), weight))
        position = term.end()
    if position < len(reward) or not all(math.isfinite(weight) for _, weight in terms):
        return ((reward, 1.0),)  # No sum, so it is reported as a missing column.
    return tuple(terms)
