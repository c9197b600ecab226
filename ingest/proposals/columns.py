"""Proposes the columns of logs: a usual name suggests one, and its first cells must bear that out."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ...common.errors import InputError
from ..logs.columns import OTHERWISE, count_matches, time_terms
from ..logs.list_rules import are_labelled, find_shown, proven_separator
from ..logs.settings import NO_FEEDBACK, ColumnSettings, FeedbackSettings, LogSettings
from ..logs.slates import starts_as_slate_log
from ..logs.users import ask_about_crowds, crowds
from ..logs.usual_names import usual_names
from ..tables.cells import SAMPLE_ROWS
from ..tables.folders import FoundFile
from ..tables.names import fold, list_names
from ..values.nulls import NO_ID
from . import candidates
from .events import propose_values
from .samples import open_samples

_MAIN_ROLES = (["user"], ["item"], ["timestamp"], ["reward", "event", "clicked"])
_MAX_BATCHES = 40  # that are searched for anonymous users, who may come last in a file


@dataclass
class Proposal:
    path: str  # of the file that it goes by
    columns: dict[str, Any]  # the fields of ColumnSettings that are chosen or proposed
    options: dict[str, Any] = field(default_factory=dict)  # the fields of LogSettings that are proposed
    alternatives: dict[str, list[str]] = field(default_factory=dict)
    contexts: list[str] = field(default_factory=list)  # only offered, as a name cannot prove what was known
    warnings: list[str] = field(default_factory=list)


def propose_columns(
    files: Sequence[FoundFile],
    chosen: ColumnSettings,
    options: LogSettings,
    feedback: FeedbackSettings = NO_FEEDBACK,
) -> Proposal:
    """The fields that are set in `chosen` are taken as they are. Slate logs need none."""
    logs = [x for x in files if not x.is_feedback and (x.members or not starts_as_slate_log(x.path))]
    if all(file.is_paperwork for file in logs) and len(logs) < len(files):
        return Proposal(files[0].path, chosen.model_dump(exclude_unset=True))
    return _Proposer(logs, chosen, options, feedback).run()


class _Proposer:
    def __init__(
        self,
        files: Sequence[FoundFile],
        chosen: ColumnSettings,
        options: LogSettings,
        feedback: FeedbackSettings,
    ) -> None:
        self._chosen, self._options, self._feedback = chosen, options, feedback
        self._logs = open_samples(files, self._likeness, options)
        self._sample = max(self._logs, key=lambda sample: self._likeness(sample.header))
        self._proposal = Proposal(self._sample.path, chosen.model_dump(exclude_unset=True))
        self._columns = self._proposal.columns

    def run(self) -> Proposal:
        sample, columns = self._sample, self._columns
        item = self._find_item()
        if "timestamp" not in columns:
            self._require("timestamp", candidates.times(sample, item, self._free()))
        time = time_terms(columns["timestamp"], sample.header)[0]
        self._logs = [log for log in self._logs if log.has(item) and log.has(time)]
        self._take("request", self._optional("request"))
        if "user" not in columns and not self._take("user", candidates.users(sample, item, self._free())):
            columns["user"] = None
            self._proposal.warnings.append("No column looks like a user. If one is, name it in columns.user.")
        if columns["user"]:
            self._find_anonymous(item, time)
        self._take(
            "propensity", self._optional("propensity", partial(candidates.holds_probabilities, sample))
        )
        self._take("position", self._optional("position", partial(candidates.holds_positions, sample)))
        if "reward" not in columns and not self._chosen.clicked:
            self._find_reward(item)
        reward = columns.setdefault("reward", None)
        is_column = isinstance(reward, str) and reward not in (item, columns.get("clicked"))
        if is_column and "reward_values" not in columns and sample.holds_words(reward):
            shown = {name.casefold() for name in self._feedback.impressions}
            values = propose_values(self._logs, item, reward, "columns").items()
            columns["reward_values"] = {
                event: worth * (event.casefold() not in shown) for event, worth in values
            }
            self._proposal.warnings.append("The worth of each event is a guess. Check columns.reward_values.")
        if "context" not in columns:
            self._proposal.contexts = self._optional("context", sample.holds_categories)
        return self._proposal

    def _find_item(self) -> str:
        sample, columns, free, separator = self._sample, self._columns, self._free(), None
        items = usual_names("item", free)
        # A list of what was shown, beside the column that names what was chosen from it.
        pages = [columns["item"]] if "item" in columns else usual_names("shown", free)
        for shown, chosen in itertools.product(pages, usual_names("clicked", free) + items):
            is_open = "clicked" not in columns and chosen != shown and set(items) - {shown}
            if is_open and (
                rule := find_shown(sample.start(shown), sample.start(chosen), self._options.list_separator)
            ):
                columns["item"], columns["clicked"], separator = shown, chosen, rule.separator
        if "item" not in columns:
            self._require("item", candidates.items(sample, free))
        item = columns["item"]
        if not self._options.list_separator:
            others = (x for role in ("timestamp", "reward") for x in sample.named(role, sample.header))
            cells = [sample.start(name)[:SAMPLE_ROWS] for name in (item, *others)]
            if separator := separator or proven_separator(
                cells[0], cells[1:], bool(usual_names("shown", [item]))
            ):
                self._proposal.options["list_separator"] = "space" if separator == " " else separator
                for log in self._logs:
                    log.options = log.options.model_copy(update={"list_separator": separator})
        return str(item)

    def _find_anonymous(self, item: str, time: str) -> None:
        user, given = self._columns["user"], self._options.anonymous_users
        batches = (each for log in self._logs for each in log.impressions(item, [user, time]))
        visits = [(users, times) for users, times in itertools.islice(batches, _MAX_BATCHES)]
        nulls = {x for users, _ in visits for x in {"", *NO_ID}.intersection(users.unique().to_pylist())}
        found = sorted(nulls - {""}) if given is None else given
        if given is None and (doubtful := crowds(visits, np.inf)):
            if any(not name.strip("0.") for name in doubtful):  # As likely the first user of all.
                raise InputError(ask_about_crowds(self._sample.path, doubtful, found))
            found += doubtful
        if found and given is None:
            self._proposal.options["anonymous_users"] = found
            self._proposal.warnings.append(
                f"Rows whose user is {' or '.join(map(repr, found))} are taken to be anonymous. If that is "
                "a real user: --set 'logs.anonymous_users=[]'"
            )
        if found or "" in nulls:
            sessions = self._optional("session") + self._optional("order")
            # One that is empty where the user is cannot stand in.
            rows = self._sample.frame(item, [user, *sessions])
            rows = rows[rows[user].isin(["", *found])]
            self._take("session", sorted(sessions, key=lambda x: rows[x].isin(["", *NO_ID]).mean() > 0.5))

    def _find_reward(self, item: str) -> None:
        sample, columns = self._sample, self._columns
        # Clicked ids may be 0 and 1 too, but only flags come one for each item.
        clicks = [
            name
            for name in (sample.named("clicked", self._free()) if sample.holds_lists(item) else ())
            if not (sample.list_of(name) and sample.list_of(name) == sample.list_of(item))
            and not (
                sample.is_beside(name, item) and len(x := sample.numbers(name)) and np.isin(x, (0, 1)).all()
            )
        ]
        free = [name for name in self._free() if name not in clicks]
        if clicked := columns.get("clicked"):
            # Only an event that names its own item says what that item earned.
            events = (
                [name for name in free if sample.holds_words(name)] if usual_names("item", [clicked]) else []
            )
            self._take("reward", candidates.rewards(sample, item, events, False))
            return
        found = candidates.rewards(sample, item, free, bool(self._chosen.reward_values))
        if clicks and not (found and sample.is_beside(found[0], item)) and "clicked" not in columns:
            self._take("clicked", clicks)
        elif not found and are_labelled(sample.lists(item), bool(usual_names("shown", [item]))):
            columns["reward"] = item
        elif not found and not self._feedback.path and not self._free():
            self._proposal.warnings.append("No column is left to be the reward, so every row counts 1.")
        elif found or not self._feedback.path:
            # Counting ignored impressions as rewards would go unnoticed, so any other column is a reason to
            # ask.
            self._require("reward", found)

    def _likeness(self, header: Sequence[str]) -> int:
        usual = sum(any(usual_names(role, header) for role in roles) for roles in _MAIN_ROLES)
        return usual + (count_matches(header, self._chosen) if self._chosen.model_fields_set else 0)

    def _free(self) -> list[str]:
        """The columns without a role. Once the item is known, only those that have a value for it."""
        sample, item, text = self._sample, self._columns.get("item"), self._sample.table.text
        names = [
            *self._columns.values(),
            *self._chosen.context,
            *self._columns.get("timestamp", "").split("+"),
        ]
        names += [text.header[place] for place in text.shapes] if text else []
        taken = {fold(name) for name in names if isinstance(name, str)}
        return [
            name
            for name in sample.header
            if name and fold(name) not in taken
            if not (item and sample.table.list_of(name))
            or sample.is_beside(name, item)
            or usual_names("clicked", [name])
        ]

    def _optional(self, role: str, fits: Callable[[str], bool] | None = None) -> list[str]:
        """Every log must have a column that the settings name."""
        named = (x for x in self._sample.named(role, self._free()) if all(log.has(x) for log in self._logs))
        return [name for name in named if (fits(name) if fits else len(self._sample.values(name)))]

    def _take(self, role: str, found: list[str]) -> bool:
        if role not in self._columns and found:
            self._columns[role], *self._proposal.alternatives[role] = found
        return role in self._columns

    def _require(self, role: str, found: list[str]) -> None:
        if not self._take(role, found):
            sample = self._sample
            may_lack_header = (
                sample.table.text and not self._options.column_names and not self._likeness(sample.header)
            )
            raise InputError(
                f"No column of {sample.path} looks like the {role}. It has: {list_names(sample.header)}.\n"
                + "  If that is no header, name the columns in order: --set logs.column_names=a,b,...\n"
                * bool(may_lack_header)
                + f"  Name it: --set columns.{role}=NAME{OTHERWISE.get(role, '')}"
            )
