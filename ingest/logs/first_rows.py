"""Settles from a file's first rows what can be read only one way, and asks about the rest."""

import contextlib
import itertools
import json
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from ...common.errors import InputError
from ..tables.cells import SAMPLE_ROWS, Cells, is_among, is_text, matches, spread_sample
from ..tables.names import setting
from ..tables.table import Table
from ..values.dates import DAY, NO_TIME, clock_digits, hold_clocks
from ..values.ids import parse_ids
from ..values.lists import ListRule, to_lists
from ..values.nulls import NO_ID, NO_PAGE, NOT_AVAILABLE, NULLS
from ..values.numerals import AMBIGUOUS, detect_decimal, parse_numbers
from ..values.time_rules import time_rule
from ..values.times import TimeRule, parse_times
from .columns import Roles
from .list_rules import are_labelled, find_shown, list_rule, may_be_lists, separator_setting
from .pages import expand_pages, has_items, with_single_items
from .settings import LogSettings
from .users import ask_about_crowds, crowds, may_be_nobody
from .usual_names import single_of, usual_names

# Fewer rows than this prove nothing about a column, and are left to be rejected one by one.
_ENOUGH_ROWS = 10
_MAX_BATCHES = 10  # that are read to find enough users


@dataclass
class FirstRows:
    """`notes` point out what the settings leave unread."""

    table: Table
    roles: Roles
    options: LogSettings
    lists: ListRule = field(default_factory=ListRule)
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        table, item = self.table, self.roles.item
        unused = [
            name for name in table.header[:1000] if name not in self.roles.names and not table.list_of(name)
        ]
        if single := not self.roles.single_item and single_of(item, unused):
            is_split = self.options.list_separator not in (None, "none")
            if is_split or table.list_of(item) or may_be_lists(self.table.first(item)):
                self.roles = replace(self.roles, single_item=single)

    def impressions(self) -> Generator[Cells, None, None]:
        path, roles = self.table.path, self.roles
        records = self.table.list_of(roles.item)
        with contextlib.closing(self.table.read(roles.names)) as stored:
            for start in stored:
                shows = (
                    has_items(with_single_items(start, roles), roles.item) if records else np.ones(1, bool)
                )
                if not shows.all():
                    self.notes = (f"Rows with no {records} show nothing, and are passed over.",)
                if shows.any():
                    self.lists = list_rule(path, start, roles, self.options, bool(records))
                    self._check_labels(start)
                    for cells in itertools.chain([start], stored):
                        yield from expand_pages(path, cells, roles, self.lists, None)

    def check(self, first: Cells) -> None:
        """A fault in nearly every row lies in the settings, and is best reported before a run starts."""
        path, rows = self.table.path, np.unique(first.rows)
        faults = {row: f"Row {row} {reason}" for row, reason in first.broken.items()}
        faults |= {
            row: f"In row {row}, {first.faults[row]}" for row in rows[np.isin(rows, list(first.faults))]
        }
        if (count := len(rows) + len(first.broken)) >= _ENOUGH_ROWS and len(faults) > 0.9 * count:
            raise InputError(
                f"{path} cannot be used. {next(iter(faults.values()))}, and most other rows are as bad."
            )
        for name, _ in () if self.roles.reward_values else self.roles.reward:
            if len(values := spread_sample(first.columns[name])) >= _ENOUGH_ROWS and is_text(values):
                values = values.filter(pa.array(~is_among(values, (*NULLS, *NOT_AVAILABLE))))
                if (
                    len(values)
                    and matches(values, r"\pL.*").all()
                    and np.isnan(parse_numbers(values, ".")).all()
                ):
                    events = json.dumps(dict.fromkeys(values.unique().to_pylist()[:8], 1), ensure_ascii=False)
                    section = "feedback" if self.roles.kind == "feedback" else "columns"
                    raise InputError(
                        f"{path}: column {name!r} holds names, not numbers. Give each its worth, in place "
                        f"of these ones: {setting(f'{section}.reward_values', events)}"
                    )
        for name in filter(None, (self.roles.user, self.roles.item)):
            if is_text(ids := spread_sample(first.columns[name])):
                for look, is_odd in {
                    "escaped by a database or a spreadsheet": matches(ids, r'=".*"|.*\\".*'),
                    "saved as floats": matches(ids, r"\d+\.0") & matches(ids, r"(\d+\.0)?").all(),
                }.items():
                    note = (
                        f"Column {name!r} holds ids like {ids[is_odd.argmax()]}, which look {look}."
                        if len(ids)
                        else ""
                    )
                    self.notes += (f"{note} They are read as they stand.",) * bool(is_odd.any())

    def time_rule(self, first: Cells, rest: Iterator[Cells]) -> TimeRule:
        roles, options = self.roles, self.options
        if (name := roles.timestamp) is None:
            return TimeRule("s")
        where, values = f"{self.table.path}: column {name!r}", first.columns[name]
        given = TimeRule(options.time_format or "", options.timezone, options.day_first, options.decimal_mark)
        if (dates := self._unused("date")) and hold_clocks(values):
            raise InputError(
                f"{where} holds times of day without dates. Name both: {self._both(dates[0], name)}"
            )
        # The format is that of the logs, and another system may have written the reactions.
        is_foreign = (
            roles.kind == "feedback" and given.format and (parse_times(values, given) == NO_TIME).all()
        )
        batches = (cells.columns[name] for cells in itertools.chain([first], rest))
        rule = time_rule(where, batches, replace(given, format="") if is_foreign else given)
        if roles.clock:
            return replace(rule, clock_digits=clock_digits(first.columns[roles.clock]))
        times = parse_times(spread_sample(values), replace(rule, timezone="UTC"))
        for clock in self._unused("clock") if (times[times != NO_TIME] % DAY == 0).all() else ():
            if hold_clocks(to_lists(self.table.first(clock)).values):
                self.notes += (
                    f"Column {name!r} holds dates alone, so every time is midnight. If {clock!r} is the "
                    f"time of day, name both: {self._both(name, clock)}",
                )
        return rule

    def decimal(self, first: Cells) -> str | None:
        """The mark that the numbers prove. None if they prove neither, and it makes no difference."""
        spellings = {x: first.columns[x].unique() for x in self.roles.numeric if is_text(first.columns[x])}
        if decimal := self.options.decimal_mark or detect_decimal(spellings.values()):
            return decimal
        # Semicolons are the delimiter where a point groups thousands.
        has_semicolons = self.table.text and self.table.text.delimiter == ";"
        for name, values in spellings.items():
            if (
                found := matches(values, AMBIGUOUS.replace("},", "}[.,]") if has_semicolons else AMBIGUOUS)
            ).any():
                raise InputError(
                    f"{self.table.path}: column {name!r} holds {values[found.argmax()]}, where the mark may "
                    "start the decimals or group thousands. Name the decimal mark: --set "
                    "logs.decimal=point or --set logs.decimal=comma"
                )
        return None

    def settle_users(self, first: Cells) -> tuple[str, ...]:
        """The ids that stand for nobody. If there are any, the session is read too, to stand in for them."""
        roles, found = self.roles, self.options.anonymous_users
        if not roles.user or found == []:
            return ()
        if found is None:
            users = parse_ids(first.columns[roles.user])[0]
            found = sorted(users.filter(pa.array(is_among(users, NO_ID))).unique().to_pylist())
            if may_be_nobody(first.columns[roles.user]):
                batches = itertools.chain(
                    [first], itertools.islice(replace(self).impressions(), 1, _MAX_BATCHES)
                )
                visits = (
                    (x.columns[roles.user], x.columns.get(roles.timestamp or "", pa.array(x.rows)))
                    for x in batches
                )
                if doubtful := crowds(visits):
                    raise InputError(ask_about_crowds(self.table.path, doubtful, found))
        if found and not roles.session:
            sessions = [
                name for name in self._unused("session") if len(to_lists(self.table.first(name)).values)
            ]
            if len(sessions) > 1:
                choices = " or ".join(setting("columns.session", name) for name in sessions[:4])
                raise InputError(
                    f"{self.table.path} has anonymous users. Say what stands in for them: {choices}"
                )
            self.roles = replace(roles, session=next(iter(sessions), None))
        if found and self.options.anonymous_users is None:
            owner = self.roles.session or roles.request
            each = f"value of {owner!r}" if owner else "such row, with no columns.session,"
            self.notes += (
                f"Rows whose user is {' or '.join(map(repr, found))} are anonymous. Each {each} is a user.",
            )
        return tuple(found)

    @property
    def session_advice(self) -> str:
        return setting("columns.session", [*self._unused("session"), *self._unused("order"), "NAME"][0])

    def missing(self, first: Cells, anonymous: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
        """By column, the spellings that mean an empty cell."""
        roles, found = self.roles, dict[str, tuple[str, ...]]()
        named = {event.casefold() for event in roles.reward_values}
        for name in (name for name in roles.numeric if is_text(first.columns[name])):
            # NaN also marks a failed computation, so one cell alone shows no habit.
            values, words = (
                spread_sample(first.columns[name]),
                (x for x in NOT_AVAILABLE if x.casefold() not in named),
            )
            found[name] = tuple(x for x in words if is_among(values, [x]).sum() >= max(2, len(values) // 100))
        if self.options.anonymous_users != [] and roles.kind != "slates":
            found |= {roles.item: NO_ID} | ({roles.request: (*NO_ID, *NO_PAGE)} if roles.request else {})
        if anonymous and roles.session:
            # Whatever writes 0 for no user may do so for no session, but sessions often count from 0 too.
            counts = parse_ids(to_lists(self.table.first(roles.session)).values)[0].to_pandas().value_counts()
            most = max(counts.drop(list(anonymous), errors="ignore"), default=0)
            found[roles.session] = tuple(each for each in anonymous if counts.get(each, 0) > 3 * most)
        return {name: spellings for name, spellings in found.items() if spellings}

    def note_unused_pages(self) -> None:
        """Amazon Personalize logs a click, and beside it the page that it was on."""
        item = self.roles.item
        for name in () if self.lists.in_text or self.roles.kind == "feedback" else self._unused("shown"):
            if rule := find_shown(
                self.table.first(name), self.table.first(item), self.options.list_separator
            ):
                advice = [setting("columns.item", name), setting("columns.clicked", item)]
                advice += [separator_setting(rule.separator)] if rule.separator else []
                self.notes += (
                    f"Column {name!r} lists the items that were shown with {item!r}, and is not read. To "
                    f"learn from them, run `topk init`, or: {' '.join(advice)}",
                )

    def _check_labels(self, start: Cells) -> None:
        roles = self.roles
        is_unrewarded = (
            roles.kind == "rewarded" and not roles.reward and self.lists.in_text and not self.lists.in_records
        )
        if is_unrewarded and are_labelled(to_lists(start.columns[roles.item][:SAMPLE_ROWS], self.lists)):
            raise InputError(
                f"{self.table.path}: the members of {roles.item!r} end in 0 or 1. Say what that is: "
                f"{setting('columns.reward', roles.item)} for their reward, or for part of their ids, a "
                "column of rewards in columns.reward"
            )

    def _both(self, date: str, clock: str) -> str:
        if self.roles.kind == "feedback":
            return setting("feedback.columns", f"{{timestamp: {date} + {clock}}}")
        return setting("columns.timestamp", f"{date} + {clock}")

    def _unused(self, role: str) -> list[str]:
        used, header = {self.roles.user} if role == "session" else set(self.roles.names), self.table.header
        names = [name for name in usual_names(role, header) if name not in used and header.count(name) == 1]
        # A field of another list has no value for each impression.
        lists = (None, self.table.list_of(self.roles.item))
        return [name for name in names if role == "shown" or self.table.list_of(name) in lists]
