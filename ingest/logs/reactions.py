"""Finds the columns of reactions, in a file of their own or in a stream of events."""

from collections.abc import Sequence
from dataclasses import replace

from ...common.errors import InputError
from ..sql.expressions import find_column
from ..tables.names import list_names, spellings_of
from .columns import Roles, match_columns, reward_terms, time_terms
from .settings import ColumnSettings, FeedbackSettings
from .usual_names import usual_names

# The one event whose worth goes without saying.
CLICKS = {"click": 1.0, "clicked": 1.0}
_KEYS = ("user", "item", "timestamp", "request")


def count_reaction_columns(header: Sequence[str], columns: ColumnSettings, feedback: FeedbackSettings) -> int:
    return sum(bool(_candidates(role, header, columns, feedback)) for role in _KEYS)


def match_reactions(
    path: str, header: Sequence[str], columns: ColumnSettings, feedback: FeedbackSettings
) -> Roles:
    """Of a file in feedback.path."""
    user, item, time, request, event = (
        _find(path, role, header, columns, feedback) for role in (*_KEYS, "event")
    )
    clock = _clock(header, time, columns, feedback)
    if not item or not (request or (user and time)):
        role = "item" if not item else "timestamp" if user else "request"
        raise InputError(
            f"{path} is in feedback.path, and has no {role} column. It has: {list_names(header)}.\n"
            "  A reaction needs its item, and either the request or both the user and the time.\n"
            f"  Name the column: --set 'feedback.columns={{{role}: NAME}}'"
        )
    named = feedback.columns.get("reward")
    terms = reward_terms(
        columns.model_copy(update={"reward": named or columns.reward, "clicked": None}), header
    )
    reward = tuple((found[0], weight) for name, weight in terms if (found := find_column(name, header)))
    values = feedback.reward_values
    if len(reward) == len(terms) > 0 and feedback.columns.get("reward", "") is not None:
        values = values or ({} if named else columns.reward_values)
    elif name := _find(path, "reward", header, columns, feedback):
        reward = ((name, 1.0),)
    else:
        reward = ()
    if event and "reward" not in feedback.columns and (not reward or feedback.reward_values):
        reward = ((event, 1.0),)
    if reward == ((event, 1.0),):
        values = values or columns.reward_values or CLICKS
    session = _find(path, "session", header, columns, feedback)
    roles = Roles(user, item, time, reward, (), request, None, reward_values=values, event=event)
    return replace(roles, clock=clock, session=session, kind="feedback")


def match_stream(
    path: str, header: Sequence[str], columns: ColumnSettings, feedback: FeedbackSettings
) -> Roles:
    """Of a log in which feedback.impressions tells the impressions from the reactions."""
    rewards = find_column(columns.reward, header) if isinstance(columns.reward, str) else []
    events = rewards * bool(columns.reward_values) + _candidates("event", header, columns, feedback) + rewards
    if not events:
        raise InputError(
            f"feedback.impressions names events, and {path} has no column of them. It has: "
            f"{list_names(header)}.\n  Name it: --set columns.reward=NAME"
        )
    event, impressions = events[0], tuple(name.strip().casefold() for name in feedback.impressions)
    if rewards == [event] or (not rewards and columns.reward in (None, "reward")):
        values = {name.casefold(): worth for name, worth in (columns.reward_values or CLICKS).items()}
        values = dict.fromkeys(impressions, 0.0) | values
        columns = columns.model_copy(update={"reward": event, "reward_values": values})
    roles = match_columns(path, header, columns)
    if not (roles.user or roles.request):
        raise InputError(
            "feedback.impressions needs columns.user or columns.request, to find each reaction's impression."
        )
    return replace(roles, event=event, impressions=impressions, kind="stream")


def _clock(
    header: Sequence[str], time: str | None, columns: ColumnSettings, feedback: FeedbackSettings
) -> str | None:
    """The time of day, if the column of times was named as `date + time`."""
    date, clock = time_terms(feedback.columns.get("timestamp") or columns.timestamp, header)
    return (
        next(iter(spellings_of(clock, header)), None)
        if clock and time in spellings_of(date, header)
        else None
    )


def _find(
    path: str, role: str, header: Sequence[str], columns: ColumnSettings, feedback: FeedbackSettings
) -> str | None:
    found = _candidates(role, header, columns, feedback)
    if not found and (named := feedback.columns.get(role)):
        raise InputError(
            f"{path} has no column {named!r}, which feedback.columns names as the {role}. "
            f"It has: {list_names(header)}."
        )
    if found and header.count(found[0]) > 1:
        raise InputError(f"{path} has several columns called {found[0]!r}. Rename all but one.")
    return found[0] if found else None


def _candidates(
    role: str, header: Sequence[str], columns: ColumnSettings, feedback: FeedbackSettings
) -> list[str]:
    """The name that is given for reactions, or else that of the logs, or else a usual one."""
    name = feedback.columns.get(role, getattr(columns, role) if role in (*_KEYS, "session") else None)
    if role == "timestamp" and name:
        name = time_terms(name, header)[0]
    if role in feedback.columns:
        return find_column(name, header) if name else []
    if role == "event" and columns.reward_values and isinstance(columns.reward, str):
        name = columns.reward
    found = (find_column(name, header) if name else []) + usual_names(role, header) * (role != "session")
    # A file of reactions may hold the impression's time as well as its own.
    return usual_names("reaction time", header) + found if role == "timestamp" else found
