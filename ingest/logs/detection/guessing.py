"""Guesses the columns of logs: a usual name proposes a column, and its first cells must bear that out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ....common.errors import InputError
from ...feedback.settings import NO_FEEDBACK, FeedbackSettings
from ..columns import count_matches, time_terms
from ..files import FoundFile
from ..notes import note_on_anonymous_users
from ..settings import ColumnSettings, LogSettings
from ..slates import starts_as_slate_log
from .advice import list_names
from .events import holds_known_events, propose_event_values
from .names import fold, usual_names
from .roles.items import find_page, find_separator, rank_items
from .roles.rewards import rank_rewards
from .roles.times import rank_times
from .roles.users import doubt_about_busiest, find_anonymous, rank_sessions, rank_users
from .samples import open_samples
from .time_detection import check_time_settings
from .unlikely_times import doubt_about_times

_MAIN_ROLES = (["user"], ["item"], ["timestamp"], ["reward", "event", "clicked"])


@dataclass
class Guess:
    path: str  # of the file that it goes by
    columns: dict[str, Any]  # the fields of ColumnSettings that are chosen or guessed
    options: dict[str, Any] = field(default_factory=dict)  # the fields of LogSettings that are guessed
    alternatives: dict[str, list[str]] = field(default_factory=dict)
    contexts: list[str] = field(default_factory=list)  # only offered, as a name cannot prove what was known
    warnings: list[str] = field(default_factory=list)


def guess_columns(
    files: Sequence[FoundFile],
    chosen: ColumnSettings,
    options: LogSettings,
    feedback: FeedbackSettings = NO_FEEDBACK,
) -> Guess:
    """The fields that are set in `chosen` are taken as they are. Slate logs need none."""
    check_time_settings(options)
    logs = [file for file in files if not file.is_feedback and not starts_as_slate_log(file.path)]
    if all(file.is_paperwork for file in logs) and len(logs) < len(files):
        return Guess(files[0].path, chosen.model_dump(exclude_unset=True))
    return _Guesser(logs, chosen, options, feedback).run()


class _Guesser:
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
        self._guess = Guess(self._sample.path, chosen.model_dump(exclude_unset=True))
        self._columns = self._guess.columns

    def run(self) -> Guess:
        sample, columns = self._sample, self._columns
        self._find_item()
        item = columns["item"]
        if "timestamp" not in columns:
            self._require("timestamp", rank_times(sample, item, self._free()))
        time = time_terms(columns["timestamp"], sample.header)[0]
        if not self._options.time_format and (doubt := doubt_about_times(time, *sample.times(time))):
            raise InputError(f"{sample.path}: {doubt}")
        self._logs = [log for log in self._logs if log.has(item) and log.has(time)]
        self._take("request", self._optional("request", sample.has_values))
        self._find_user(time)
        self._take("propensity", self._optional("propensity", sample.holds_probabilities))
        self._take("position", self._optional("position", sample.holds_positions))
        if "reward" not in columns and not self._chosen.clicked:
            self._find_reward()
        reward = columns.setdefault("reward", None)
        is_column = isinstance(reward, str) and reward not in (item, columns.get("clicked"))
        if is_column and "reward_values" not in columns and sample.holds_words(reward):
            shown = {name.casefold() for name in self._feedback.impressions}
            values = propose_event_values(self._logs, reward, item=item).items()
            columns["reward_values"] = {
                event: worth * (event.casefold() not in shown) for event, worth in values
            }
            self._guess.warnings.append("The worth of each event is a guess. Check columns.reward_values.")
        if "context" not in columns:
            self._guess.contexts = self._optional("context", sample.holds_categories)
        return self._guess

    def _find_item(self) -> None:
        sample, columns, given = self._sample, self._columns, self._columns.get("item")
        if "clicked" not in columns and (page := find_page(sample, given, self._free())):
            columns["item"], columns["clicked"], separator = page
        else:
            self._require("item", [] if given else rank_items(sample, self._free()))
            separator = find_separator(sample, columns["item"])
        if separator and not self._options.list_separator:
            self._guess.options["list_separator"] = "space" if separator == " " else separator
            for log in self._logs:
                log.split_lists_at(separator)

    def _find_user(self, time: str) -> None:
        sample, columns, warnings = self._sample, self._columns, self._guess.warnings
        if "user" not in columns:
            ranked = rank_users(sample, columns["item"], self._free(), warnings)
            if not self._take("user", ranked):
                columns["user"] = None
                warnings.append("No column looks like a user. If one is, name it in columns.user.")
        if not columns["user"]:
            return
        sessions = rank_sessions(
            sample, columns["item"], columns["user"], self._optional("session", sample.has_values)
        )
        session = columns.get("session", next(iter(sessions), None))
        anonymous, has_empty = find_anonymous(self._logs, columns["item"], columns["user"], time, session)
        if self._options.anonymous_users is not None:
            anonymous = self._options.anonymous_users
        elif anonymous:
            self._guess.options["anonymous_users"] = anonymous
        if anonymous or (has_empty and session):
            self._take("session", sessions)
            ids, is_guess = (
                anonymous + [""] * bool(has_empty and session),
                "anonymous_users" in self._guess.options,
            )
            warnings.append(note_on_anonymous_users(ids, session or columns.get("request"), is_guess))
        if self._options.anonymous_users is None:
            warnings += doubt_about_busiest(sample, columns["item"], columns["user"], anonymous)

    def _find_reward(self) -> None:
        sample, item = self._sample, self._columns["item"]
        is_page = sample.holds_lists(item)
        clicks = [
            name
            for name in self._named("clicked")
            if is_page and not (sample.list_of(name) and sample.list_of(name) == sample.list_of(item))
        ]
        clicks = [name for name in clicks if not sample.holds_flags(name, item)]
        named = [name for name in self._named("reward") if name not in clicks]
        events = [name for name in self._named("event") + named if sample.holds_categories(name)]
        events += [name for name in self._named("kind") if holds_known_events(sample, name)]
        amounts = [name for name in named if not sample.holds_words(name)]
        candidates = (
            events if self._chosen.reward_values else amounts + list(filter(sample.holds_words, events))
        )
        if clicked := self._columns.get("clicked"):
            # Only an event that names its own item says what that item earned.
            if usual_names("item", [clicked]):
                self._take("reward", [name for name in candidates if name in events and name not in amounts])
            return
        candidates.sort(key=lambda name: (not sample.is_beside(name, item), sample.is_entry(name)))
        if clicks and candidates and not sample.is_beside(candidates[0], item):
            candidates = []
        if not candidates and sample.holds_labels(item):
            self._columns["reward"] = item
            return
        if not candidates and "clicked" not in self._columns and self._take("clicked", clicks):
            return
        if not candidates and self._feedback.path:
            return
        # Counting ignored impressions as rewards would go unnoticed, so any other column is a reason to ask.
        if not candidates and not self._free():
            self._columns["reward"] = None
            self._guess.warnings.append("No column is left to be the reward, so every row counts 1.")
        otherwise = ", or --set columns.reward=null to count every row as 1"
        otherwise += "\n  Or, if the clicks are in files of their own, name those: --set feedback.path=PATH"
        self._require("reward", rank_rewards(sample, item, candidates, self._guess.warnings), otherwise)

    def _likeness(self, header: Sequence[str]) -> int:
        usual = sum(any(usual_names(role, header) for role in roles) for roles in _MAIN_ROLES)
        return usual + (count_matches(header, self._chosen) if self._chosen.model_fields_set else 0)

    def _free(self) -> list[str]:
        """The columns without a role. Once the item is known, only those that have a value for it."""
        sample, item = self._sample, self._columns.get("item")
        names = [*self._columns.values(), *self._chosen.context]
        names += time_terms(self._columns.get("timestamp", ""), sample.header)
        taken = {fold(name) for name in names if isinstance(name, str)}
        free = [name for name in sample.leaves if name and fold(name) not in taken]
        return [name for name in free if not item or sample.goes_with(name, item)]

    def _named(self, role: str) -> list[str]:
        is_page = self._sample.holds_lists(self._columns["item"])
        return (self._sample.named if is_page else usual_names)(role, self._free())

    def _optional(self, role: str, fits: Callable[[str], bool]) -> list[str]:
        """Every log must have a column that the settings name."""
        return [name for name in self._named(role) if all(log.has(name) for log in self._logs) and fits(name)]

    def _take(self, role: str, candidates: list[str]) -> bool:
        if role not in self._columns and candidates:
            self._columns[role], *self._guess.alternatives[role] = candidates
        return role in self._columns

    def _require(self, role: str, candidates: list[str], otherwise: str = "") -> None:
        if self._take(role, candidates):
            return
        header = self._sample.header
        lines = [
            f"No column of {self._sample.path} looks like the {role}. It has: {list_names(header)}.",
            f"  Name it: --set columns.{role}=NAME{otherwise}",
        ]
        if not self._likeness(header) and self._sample.may_lack_header:
            lines.insert(
                1, "  If that is no header, name the columns in order: --set logs.column_names=a,b,..."
            )
        raise InputError("\n".join(lines))
