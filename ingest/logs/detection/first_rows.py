"""Settles from a file's first rows all that its header cannot say."""

import contextlib
import itertools
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from ....common.errors import InputError
from ..cells import SAMPLE_ROWS, Cells, is_empty, is_text, spread_sample
from ..columns import Roles, label_of
from ..formats.layout import Layout, read_cells
from ..settings import LogSettings
from ..values.clocks import DAY, are_clocks, clock_digits
from ..values.dates import NO_TIME
from ..values.ids import parse_ids
from ..values.lists import ListRule, to_lists
from ..values.pages import expand_pages, has_items, with_single_items
from ..values.times import TimeRule, parse_times
from .advice import setting
from .list_detection import are_labelled, detect_list_rule, find_shown, may_be_lists
from .names import fold, single_of, usual_names
from .placeholders import Visits, has_busy_suspect
from .time_detection import detect_time_rule
from .unlikely_times import doubt_about_times

_MAX_ROWS = 1_000_000  # that are read to find enough users


@dataclass
class FirstRows:
    """`roles` and `lists` are corrected as the rows show more, and `notes` say what they leave in doubt."""

    path: str
    layout: Layout
    roles: Roles
    options: LogSettings
    lists: ListRule = field(default_factory=ListRule)
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        unused = [
            name
            for name in self.layout.header
            if name not in self.roles.names and not self.layout.list_of(name)
        ]
        if not self.roles.single_item and (single := single_of(self.roles.item, unused[:1000])):
            is_page = self.layout.list_of(self.roles.item) or self.options.list_separator not in (
                None,
                "none",
            )
            if is_page or may_be_lists(self._start(self.roles.item)):
                self.roles = replace(self.roles, single_item=single)

    def impressions(self) -> Generator[Cells, None, None]:
        with contextlib.closing(self._stored(self.roles.names)) as stored:
            start = next(stored, None)
            in_records = (records := self.layout.list_of(self.roles.item)) is not None
            if in_records and start and not self._has_items(start).all():
                self.notes += (f"Rows with no {records or 'items'} show nothing, and are passed over.",)
                rest = itertools.chain([start], stored)
                start = next((cells for cells in rest if self._has_items(cells).any()), None)
            if start is None:
                return
            self.lists = detect_list_rule(self.path, start, self.roles, self.options, in_records)
            self._find_labels(start)
            for cells in itertools.chain([start], stored):
                yield from expand_pages(self.path, cells, self.roles, self.lists, None)

    def time_rule(self, first: Cells, rest: Iterator[Cells]) -> TimeRule:
        roles, options = self.roles, self.options
        if (name := roles.timestamp) is None:
            return TimeRule("s")
        where, values = f"{self.path}: column {name!r}", first.columns[name]
        if (dates := self._unused("date")) and hold_clocks(values):
            raise InputError(
                f"{where} holds times of day without dates. Name both columns: "
                + self._both_columns(dates[0], name)
            )
        if roles.kind == "feedback" and options.time_format:
            # The format is that of the logs, and another system may have written the reactions.
            rule = detect_time_rule(where, iter([values]), options)
            if (parse_times(values, rule) == NO_TIME).all():
                options = options.model_copy(update={"time_format": None})
        rule = detect_time_rule(
            where, (cells.columns[name] for cells in itertools.chain([first], rest)), options
        )
        if roles.clock:
            return replace(rule, clock_digits=clock_digits(first.columns[roles.clock]))
        times = parse_times(spread_sample(values), replace(rule, timezone="UTC"))
        if not options.time_format and (doubt := doubt_about_times(name, times, rule)):
            self.notes += (doubt,)
        if (times[times != NO_TIME] % DAY == 0).all():
            for clock in (other for other in self._unused("clock") if hold_clocks(self._start(other))):
                self.notes += (
                    f"Column {name!r} holds dates alone, so every time is midnight. If {clock!r} is the time "
                    f"of day, name both: {self._both_columns(name, clock)}",
                )
        return rule

    def anonymous_users(self, first: Cells) -> tuple[str, ...]:
        """If there are any, the session is read too, to stand in for them."""
        roles, given = self.roles, self.options.anonymous_users
        if not roles.user or given == [] or not (given or has_busy_suspect(first.columns[roles.user])):
            return ()
        sessions = [roles.session] if roles.session else self._unused("session")
        filled = (
            name
            for name in sessions
            if name == roles.session or len(to_lists(self._start(name), ListRule()).values)
        )
        with_session = replace(roles, session=next(filled, None))
        if not (found := tuple(given or ())):
            visits = Visits()
            batches = replace(self, roles=with_session).impressions() if with_session != roles else None
            for cells in batches or itertools.chain([first], self._after_first()):
                times = cells.columns[roles.timestamp] if roles.timestamp else pa.array(cells.rows)
                visits.add(cells.columns[roles.user], times, cells.columns.get(with_session.session or ""))
                found = visits.placeholders()
                if not found or visits.has_enough_users() or visits.rows >= _MAX_ROWS:
                    break
        if found:
            self.roles = with_session
        return found

    def note_empty_users(self, first: Cells) -> None:
        user = self.roles.user
        if not user or self.roles.session or self.roles.kind not in ("rewarded", "unrewarded", "stream"):
            return
        if (sessions := self._unused("session")) and is_empty(first.columns[user]).sum() > len(
            first.rows
        ) / 100:
            advice = setting("columns.session", sessions[0])
            self.notes += (f"Many rows have no {user!r}. If those are anonymous visitors: {advice}",)

    def missing_sessions(self, anonymous: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
        """Whatever writes 0 for no user may do so for no session, but sessions often count from 0 too."""
        if not (anonymous and (name := self.roles.session)):
            return {}
        counts = parse_ids(to_lists(self._start(name), ListRule()).values)[0].to_pandas().value_counts()
        others = counts.drop(list(anonymous), errors="ignore")
        found = tuple(each for each in anonymous if counts.get(each, 0) > 3 * max(others, default=0))
        return {name: found} if found else {}

    def note_unused_pages(self) -> None:
        """Amazon Personalize logs a click, and beside it the page that it was on."""
        item = self.roles.item
        for name in () if self.lists.in_text or self.roles.kind == "feedback" else self._unused("shown"):
            with contextlib.suppress(InputError, StopIteration):
                columns = next(self._stored([name, item])).columns
                if rule := find_shown(columns[name], columns[item], self.options):
                    advice = [setting("columns.item", name), setting("columns.clicked", item)]
                    advice += [setting("logs.list_separator", rule.separator_name)] * bool(rule.separator)
                    self.notes += (
                        f"Column {name!r} lists the items that were shown with {item!r}, and is not read. To "
                        f"learn from them, run `topk init`, or: {' '.join(advice)}",
                    )
                elif fold(name).startswith("impression") and may_be_lists(columns[name]):
                    self.notes += (
                        f"Column {name!r} is not read, as its lists do not hold each row's {item!r}.",
                    )

    def _has_items(self, cells: Cells) -> np.ndarray:
        return has_items(with_single_items(cells, self.roles), self.roles.item)

    def _find_labels(self, start: Cells) -> None:
        roles = self.roles
        if roles.kind != "rewarded" or roles.reward or not self.lists.in_text or self.lists.in_records:
            return
        if are_labelled(to_lists(start.columns[roles.item][:SAMPLE_ROWS], self.lists), is_named_so=False):
            self.roles = replace(roles, reward=((label_of(roles.item), 1.0),))
            self.notes += (f"The members of {roles.item!r} end in 0 or 1, which is read as their reward.",)

    def _after_first(self) -> Iterator[Cells]:
        yield from itertools.islice(replace(self).impressions(), 1, None)

    def _both_columns(self, date: str, clock: str) -> str:
        if self.roles.kind == "feedback":
            return setting("feedback.columns", f"{{timestamp: {date} + {clock}}}")
        return setting("columns.timestamp", f"{date} + {clock}")

    def _unused(self, role: str) -> list[str]:
        used = {self.roles.user} if role == "session" else set(self.roles.names)
        header = self.layout.header
        names = [name for name in usual_names(role, header) if name not in used and header.count(name) == 1]
        # A field of another list has no value for each impression.
        lists = (None, self.layout.list_of(self.roles.item))
        return [name for name in names if role == "shown" or self.layout.list_of(name) in lists]

    def _start(self, name: str) -> pa.Array:
        with contextlib.suppress(InputError, StopIteration):
            return next(self._stored([name])).columns[name]
        return pa.array([], pa.string())

    def _stored(self, names: list[str]) -> Generator[Cells, None, None]:
        for source in self.layout.sources:
            yield from read_cells(self.path, source, names, self.layout.in_path)


def hold_clocks(values: pa.Array) -> bool:
    sample = to_lists(values[:100], ListRule()).values
    return bool(
        (is_text(sample) or pa.types.is_time(sample.type)) and 2 * are_clocks(sample).sum() > len(sample)
    )
