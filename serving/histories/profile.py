"""One user's attributes, and the latest pages that they were shown, with their reactions."""

import bisect
import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ...common.errors import InputError
from ...models.data.trajectory import RECENT_IGNORED
from ..arguments import Event
from ..limits import MAX_ATTRIBUTE_CHARACTERS, MAX_ATTRIBUTES, MAX_EXAMPLE_BYTES

FORMAT_VERSION = 1
MAX_REACTED, MAX_IGNORED, MAX_EVENTS_AN_ITEM = 500, 200, 16
ATTRIBUTION_MS = 24 * 3_600_000


class Reaction(NamedTuple):
    user: str
    item: str
    reward: float
    event: str
    request_id: str
    time_ms: int


class Page(NamedTuple):
    time_ms: int
    request_id: str
    context: Mapping[str, str]
    items: dict[str, dict[str, float]]
    """Each one's rewards, by the event."""


@dataclass
class Profile:
    attributes: list[str] = field(default_factory=list)
    pages: list[Page] = field(default_factory=list)
    """Oldest first."""

    @classmethod
    def decode(cls, stored: bytes | None) -> "Profile":
        if stored is None:
            return cls()
        version, attributes, pages = json.loads(stored)
        if version > FORMAT_VERSION:
            raise InputError("A newer release wrote this store of histories. Upgrade topk-reinforce.")
        return cls(attributes, list(map(Page._make, pages)))

    def encode(self) -> bytes:
        """Without what is too old to keep."""
        room, pages = [MAX_IGNORED, MAX_REACTED], list[Any]()
        for page in reversed(self.pages):
            items = {}
            for item, rewards in page.items.items():
                if room[kind := bool(rewards)]:
                    room[kind], items[item] = room[kind] - 1, rewards
            if items:
                pages.append((*page[:3], items))
        return json.dumps([FORMAT_VERSION, self.attributes, pages[::-1]], separators=(",", ":")).encode()

    def history(self, contexts: Collection[str]) -> list[Event]:
        """What a request needs, with the `contexts` that its model knows."""
        events, ignored, room = list[Event](), 0, MAX_EXAMPLE_BYTES // 8
        for page in reversed(self.pages):
            context = {name: value for name, value in page.context.items() if name in contexts}
            size = sum(map(len, context.values())) + 4 * len(contexts)
            for item, rewards in reversed(page.items.items()):
                ignored += not (reward := sum(rewards.values()))
                if (reward or ignored <= RECENT_IGNORED) and (room := room - len(item) - size) > 0:
                    events.append(Event(item, page.time_ms, context, reward))
        return events[::-1]

    def update_attributes(self, pairs: Sequence[str]) -> None:
        """Column by column. An empty value clears its column."""
        given = {pair.partition("=")[0] for pair in pairs}
        kept = [pair for pair in self.attributes if pair.partition("=")[0] not in given]
        added = [pair for pair in pairs if pair.partition("=")[2]]
        fits = len(kept + added) <= MAX_ATTRIBUTES and sum(map(len, kept + added)) <= MAX_ATTRIBUTE_CHARACTERS
        self.attributes = kept * fits + added

    def show(self, page: Page) -> None:
        """An answer to the same request replaces what the last one showed in vain."""
        for earlier in self.pages:
            if earlier.request_id == page.request_id and abs(page.time_ms - earlier.time_ms) <= 60_000:
                for item in [item for item, rewards in earlier.items.items() if not rewards]:
                    del earlier.items[item]
        self._insert(page)

    def add_past(self, pages: Iterable[Page]) -> None:
        """What it has already is left as it is."""
        known = {(page.time_ms, item) for page in self.pages for item in page.items}
        for page in pages:
            self._insert(
                page._replace(items={x: r for x, r in page.items.items() if (page.time_ms, x) not in known})
            )

    def react(self, reaction: Reaction) -> str:
        """By the rules of a run's join, so the same event counts once. Returns the request that it was to."""
        holders = [page for page in reversed(self.pages) if reaction.item in page.items]
        by_request = (page for page in holders if page.request_id == reaction.request_id != "")
        by_time = (page for page in holders if -1000 < reaction.time_ms - page.time_ms <= ATTRIBUTION_MS)
        if not (page := next(by_request, None) or next(by_time, None)):
            self._insert(page := Page(reaction.time_ms, reaction.request_id, {}, {reaction.item: {}}))
        rewards, event = page.items[reaction.item], event_key(reaction.event, reaction.reward)
        if event in rewards or len(rewards) < MAX_EVENTS_AN_ITEM:
            rewards[event] = max(rewards.get(event, 0.0), reaction.reward, key=lambda x: (abs(x), x))
        return reaction.request_id or page.request_id

    def _insert(self, page: Page) -> None:
        bisect.insort(self.pages, page, key=lambda each: each.time_ms)


def event_key(event: str, reward: float) -> str:
    """Without a name, only its reward tells one event from another."""
    return event.casefold() or repr(float(reward))
