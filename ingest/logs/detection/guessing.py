"""Guesses the columns of logs: a usual name proposes a column, and its first cells must bear that out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ....common.errors import InputError
from ...feedback.settings import NO_FEEDBACK, FeedbackSettings
from ..columns import count_matches
from ..files import FoundFile
from ..settings import ColumnSettings, LogSettings
from ..slates import starts_as_slate_log
from .advice import list_names
from .events import propose_event_values
from .names import fold, usual_names
from .samples import open_samples
from .time_detection import check_time_settings

_MAIN_ROLES = (["user"], ["item"], ["timestamp"], ["reward", "event", "clicked"])


@dataclass
class Guess:
    path: str  # of the file that it goes by
    columns: dict[str, Any]  # the fields of ColumnSettings that are chosen or guessed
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
        self._chosen, self._feedback = chosen, feedback
        self._logs = open_samples(files, self._likeness, options)
        self._sample = max(self._logs, key=lambda sample: self._likeness(sample.header))
        self._guess = Guess(self._sample.path, chosen.model_dump(exclude_unset=True))
        self._columns = self._guess.columns

    def run(self) -> Guess:
        sample, columns = self._sample, self._columns
        self._require("item", self._named("item"))
        self._require("timestamp", self._times())
        self._logs = [log for log in self._logs if log.has(columns["item"]) and log.has(columns["timestamp"])]
        if not self._take("user", self._named("user")):
            columns["user"] = None
            self._guess.warnings.append("No column looks like a user. If one is, name it in columns.user.")
        self._take("request", self._optional("request", sample.has_values))
        self._take("propensity", self._optional("propensity", sample.holds_probabilities))
        self._take("position", self._optional("position", sample.holds_positions))
        if "reward" not in columns and not columns.get("clicked"):
            self._find_reward()
        reward = columns.setdefault("reward", None)
        is_column = isinstance(reward, str) and reward != columns.get("clicked")
        if is_column and "reward_values" not in columns and sample.holds_words(reward):
            shown = {name.casefold() for name in self._feedback.impressions}
            values = propose_event_values(self._logs, reward).items()
            columns["reward_values"] = {
                event: worth * (event.casefold() not in shown) for event, worth in values
            }
            self._guess.warnings.append("The worth of each event is a guess. Check columns.reward_values.")
        if "context" not in columns:
            self._guess.contexts = self._optional("context", sample.holds_categories)
        return self._guess

    def _times(self) -> list[str]:
        sample = self._sample
        if named := self._named("timestamp"):
            # A column called time may hold a duration, so calendar times come first.
            return sorted(named, key=lambda name: not (fold(name) == "timestamp" or sample.holds_dates(name)))
        # Under any other name, a large number could as well be an id.
        return [name for name in self._free() if sample.holds_words(name) and sample.holds_dates(name)]

    def _find_reward(self) -> None:
        sample, item = self._sample, self._columns["item"]
        clicks = self._named("clicked") if sample.holds_lists(item) else []
        clicks = [name for name in clicks if not sample.holds_flags(name, item)]
        named = [name for name in self._named("reward") if name not in clicks]
        events = [name for name in self._named("event") + named if sample.holds_categories(name)]
        amounts = [name for name in named if not sample.holds_words(name)]
        candidates = (
            events if self._chosen.reward_values else amounts + list(filter(sample.holds_words, events))
        )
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
        self._require("reward", candidates, otherwise)

    def _likeness(self, header: Sequence[str]) -> int:
        usual = sum(any(usual_names(role, header) for role in roles) for roles in _MAIN_ROLES)
        return usual + (count_matches(header, self._chosen) if self._chosen.model_fields_set else 0)

    def _free(self) -> list[str]:
        names = [*self._columns.values(), *self._chosen.context]
        taken = {fold(name) for name in names if isinstance(name, str)}
        return [name for name in self._sample.header if name and fold(name) not in taken]

    def _named(self, role: str) -> list[str]:
        return usual_names(role, self._free())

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
        if not self._likeness(header):
            lines.append(
                "  If there is no header, name the columns in order: --set logs.column_names=a,b,..."
            )
        raise InputError("\n".join(lines))
