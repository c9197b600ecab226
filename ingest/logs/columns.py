"""Matches the configured columns to a file's header."""

import difflib
import math
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from ...common.errors import InputError
from .detection.names import fold, usual_names
from .formats.sniffing import NotALogError
from .settings import ColumnSettings

_WEIGHT = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# A hyphen inside a word belongs to the name, as in watch-time.
_TERM = re.compile(
    rf"\s*(?P<sign>[-+]?)\s*(?:(?P<before>-?{_WEIGHT})\s*\*\s*)?"
    rf"(?P<name>[^-+*\s](?:[^-+*]|(?<=\w)-(?=[^\W\d]))*?)"
    rf"(?:\s*\*\s*(?P<after>-?{_WEIGHT}))?\s*(?=\+|(?<=\s)-|-[\d.\s]|$)"
)


@dataclass(frozen=True)
class Roles:
    """The columns to read, spelt as the file spells them."""

    user: str | None
    item: str
    timestamp: str | None  # Only reactions can do without.
    reward: tuple[tuple[str, float], ...]  # empty when every row counts 1, or awaits its feedback
    context: tuple[str | None, ...]
    request: str | None
    propensity: str | None
    position: str | None = None
    clicked: str | None = None
    reward_values: dict[str, float] = field(default_factory=dict)
    event: str | None = None  # names each reaction
    impressions: tuple[str, ...] = ()  # the events that are no reactions, in lower case
    version: str | None = None
    kind: Literal["rewarded", "unrewarded", "stream", "slates", "feedback"] = "rewarded"

    @property
    def awaits_feedback(self) -> bool:
        """Whether the file's impressions get their rewards from other rows."""
        return self.kind in ("unrewarded", "stream", "slates")

    @property
    def numeric(self) -> list[str]:
        return [name for name, _ in self.reward] + list(filter(None, (self.propensity, self.position)))

    @property
    def names(self) -> list[str]:
        names = [
            self.user,
            self.item,
            self.timestamp,
            self.request,
            self.clicked,
            self.event,
            self.version,
            "format_version" if self.kind == "slates" else None,
            *self.context,
            *self.numeric,
        ]
        return list(dict.fromkeys(name for name in names if name is not None))


def match_columns(path: str, header: Sequence[str], columns: ColumnSettings) -> Roles:
    missing: list[tuple[str, str]] = []

    def find(role: str, wanted: str) -> str:
        names = spellings_of(wanted, header)
        if len(names) > 1:
            raise InputError(f"{path} has {len(names)} columns called {wanted!r}. Rename all but one.")
        if not names:
            missing.append((role, wanted))
        return names[0] if names else wanted

    roles = Roles(
        user=columns.user and find("user", columns.user),
        item=find("item", columns.item),
        timestamp=find("timestamp", columns.timestamp),
        reward=tuple((find("reward", name), weight) for name, weight in reward_terms(columns, header)),
        context=tuple(find("context", name) for name in columns.context),
        request=columns.request and find("request", columns.request),
        propensity=columns.propensity and find("propensity", columns.propensity),
        position=columns.position and find("position", columns.position),
        clicked=columns.clicked and find("clicked", columns.clicked),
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
    raise (NotALogError if is_catalogue else InputError)(_explain(path, header, missing, roles))


def count_matches(header: Sequence[str], columns: ColumnSettings) -> int:
    """How many of the main columns a line names: the header is the line that names most."""
    names = [columns.user, columns.item, columns.timestamp, *dict(reward_terms(columns, header))]
    folded = {fold(name) for name in header}
    return sum(fold(name) in folded for name in names if name)


def list_names(header: Sequence[str]) -> str:
    return ", ".join(repr(name[:40]) for name in header[:40]) + (", ..." if len(header) > 40 else "")


def _check_reward(path: str, roles: Roles) -> None:
    names = [name for name, _ in roles.reward]
    if roles.clicked and roles.clicked not in names:
        both = shlex.quote(f"columns.reward={' + '.join([roles.clicked, *names])}")
        raise InputError(
            f"{path} has both clicks in {roles.clicked!r} and a reward in {names[0]!r}. Say what counts: "
            f"--set {both}, --set columns.reward=null for the clicks, or --set columns.clicked=null"
        )
    if roles.reward_values and names in ([], [roles.clicked]):
        raise InputError("columns.reward_values needs a column of events. Name it in columns.reward.")
    if len(names) > 1 and any(re.fullmatch(rf"[-+]?{_WEIGHT}", event) for event in roles.reward_values):
        raise InputError(
            "columns.reward_values gives values to numbers, which in a sum of columns cannot be told from "
            "amounts. Name the column of events alone in columns.reward."
        )


def spellings_of(wanted: str, header: Sequence[str]) -> list[str]:
    exact = [name for name in header if name == wanted]
    return exact or [name for name in header if name and fold(name) == fold(wanted)]


def reward_terms(columns: ColumnSettings, header: Sequence[str]) -> list[tuple[str, float]]:
    reward = columns.reward
    if columns.clicked and (reward is None or (reward == "reward" and not spellings_of(reward, header))):
        return [(columns.clicked, 1.0)]
    if not isinstance(reward, str):
        return list((reward or {}).items())
    if spellings_of(reward, header):
        return [(reward, 1.0)]
    terms, position = [], 0
    while position < len(reward) and (term := _TERM.match(reward, position)):
        weight = float(term["sign"] + "1") * float(term["before"] or 1) * float(term["after"] or 1)
        terms.append((term["name"].strip(), weight))
        position = term.end()
    if position < len(reward) or not all(math.isfinite(weight) for _, weight in terms):
        return [(reward, 1.0)]  # No sum, so it is reported as a missing column.
    return terms


def _nearest(role: str, wanted: str, header: Sequence[str]) -> str | None:
    """A slip of the keys first, then a usual name for the role, then anything alike."""
    names = {fold(name): name for name in header}
    usual = [fold(name) for name in usual_names(role, header)]
    slip, alike = (difflib.get_close_matches(fold(wanted), names, 1, cutoff) for cutoff in (0.8, 0.65))
    return next((names[name] for name in slip + usual + alike), None)


def _explain(path: str, header: Sequence[str], missing: list[tuple[str, str]], roles: Roles) -> str:
    absent = " or ".join(repr(name) for _, name in missing)
    lines = [f"{path} has no column {absent}. It has: {list_names(header)}."]
    unused = [name for name in header[:1000] if name and name not in roles.names]
    without = {"user": "if the logs have no users", "reward": "to count every row as 1"}
    for role, wanted in missing:
        nearest = _nearest(role, wanted, unused)
        setting = shlex.quote(f"columns.{role}={nearest or 'NAME'}")
        guess = f" (the nearest to {wanted!r} is {nearest!r})" if nearest else ""
        other = f", or --set columns.{role}=null {without[role]}" if role in without else ""
        lines.append(f"  Name the {role} column{guess}: --set {setting}{other}")
        if role == "reward":
            lines.append(
                "  Or, if a row is a page, name its list of clicked items: --set columns.clicked=NAME"
            )
            lines.append(
                "  Or, if the clicks are in files of their own, name those: --set feedback.path=PATH"
            )
    if any(re.fullmatch(r"[-\d.,:/ TZ+]+", name) for name in header):
        lines.append(
            "  If the file has no header, name its columns in order: --set logs.column_names=a,b,..."
        )
    return "\n".join(lines)
