"""Remembers what each user was shown and how they reacted, for the next request and for the next run."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ...common.errors import InputError
from ...common.spreadsheets import as_text
from ..arguments import ids_of, reward_of, time_of
from ..limits import MAX_ID_CHARACTERS
from ..server import metrics
from ..server.log_files import TIME, LogFiles, utc
from ..server.slate_format import FORMAT_VERSION, REACTION_HEADER
from ..server.slate_log import SlateLog
from .erasure import erase_rows
from .profile import Page, Profile, Reaction
from .stores import StoreDownError, open_store

EXPIRE_DAYS = 90.0
MAX_EVENTS, MAX_ITEM_CHARACTERS = 1000, 1000
# After a failure, requests do without the store for this long, and do not each wait for it.
REST_SECONDS = 1.0
FIELDS = ("user", "item", "reward", "event", "request_id", "time_ms")
# From 2001 to 2100, which a time in seconds is not.
TIMES = range(10**12, 4_102_444_800_000)

logger = logging.getLogger("topk_reinforce.serving.server")


class Memory:
    def __init__(self, folder: Path, url: str | None = None, expire_days: float = EXPIRE_DAYS) -> None:
        """The store is at `url`, or else in the `folder` of logs."""
        if not 0 < expire_days <= 36_500:
            raise InputError("The histories must expire after more than 0 days, and at most 36,500.")
        self.slates, self._reactions = SlateLog(folder), LogFiles(folder, "reactions", REACTION_HEADER)
        self._folder, self._store = folder, open_store(folder, url)
        self._seconds, self._down_until = math.ceil(expire_days * 86_400), 0.0

    def profile(self, user: str) -> Profile:
        """That of an unknown user, if the store is down."""
        return Profile.decode(self._if_up(lambda: self._store.get(user)) if user else None)

    def show(self, user: str, page: Page, attributes: Sequence[str]) -> None:
        def change(profile: Profile, _: str) -> None:
            profile.update_attributes(attributes)
            profile.show(page._replace(items={item: {} for item in page.items}))

        if user:
            self._if_up(lambda: self.update([user], change))

    def react(self, events: Iterable[Mapping[str, Any]]) -> int:
        """Returns how many, once they are in the store and on the disk. If it raises, send them again."""
        reactions = list(map(_reaction, events))
        if len(reactions) > MAX_EVENTS:
            raise InputError(f"There are over {MAX_EVENTS:,} events. Send them in several calls.")
        requests, places = [each.request_id for each in reactions], dict[str, list[int]]()
        for place, each in enumerate(reactions):
            places.setdefault(each.user, []).append(place)

        def change(profile: Profile, user: str) -> None:
            for place in places[user]:
                requests[place] = profile.react(reactions[place])

        try:
            self.update(list(filter(None, places)), change, is_durable=True)
        except StoreDownError:
            metrics.STORE_FAILURES.inc()
            raise
        rows = [
            (
                as_text(request),
                utc(x.time_ms).strftime(TIME),
                *map(as_text, (x.user, x.item, x.event)),
                x.reward,
                FORMAT_VERSION,
            )
            for x, request in zip(reactions, requests, strict=True)
        ]
        if rows:
            self._reactions.append(rows, utc(now_ms()), is_durable=True)
        return len(rows)

    def update(
        self, users: Sequence[str], change: Callable[[Profile, str], None], is_durable: bool = False
    ) -> None:
        def changed(user: str, stored: bytes | None) -> bytes:
            change(profile := Profile.decode(stored), user)
            return profile.encode()

        if users:
            self._store.update(users, changed, self._seconds, is_durable)

    def erase(self, users: Sequence[str]) -> int:
        """Returns how many rows the logs lost."""
        self._store.delete(users)
        return erase_rows(self._folder, users)

    def _if_up(self, call: Callable[[], bytes | None]) -> bytes | None:
        if time.monotonic() >= self._down_until:
            try:
                found, self._down_until = call(), 0.0
            except StoreDownError as error:
                if not self._down_until:
                    logger.warning("Every user is served as unknown. %s", error)
                self._down_until = time.monotonic() + REST_SECONDS
            else:
                return found
        metrics.STORE_FAILURES.inc()
        return None


def now_ms() -> int:
    return time.time_ns() // 1_000_000


def checked_id(value: object, name: str, most: int = MAX_ID_CHARACTERS) -> str:
    text = ids_of([value], name)[0]
    if len(text) > most or "\0" in text or "\ufffd" in text:
        raise InputError(f"{name} must be at most {most:,} characters of UTF-8, with no NUL.")
    return text


def checked_time(value: object) -> int:
    """Now, if it is missing."""
    if (time_ms := time_of(value) or now_ms()) not in TIMES:
        raise InputError(f"time_ms must be in milliseconds since 1970, such as {now_ms()}, and is {time_ms}.")
    return time_ms


def _reaction(event: Mapping[str, Any]) -> Reaction:
    if not isinstance(event, Mapping) or not set(event) <= set(FIELDS):
        raise InputError(f"Each event must be a mapping with any of: {', '.join(FIELDS)}.")
    user, name, request = (checked_id(event.get(key), key) for key in ("user", "event", "request_id"))
    if not (item := checked_id(event.get("item"), "item", MAX_ITEM_CHARACTERS)) or not (user or request):
        raise InputError("Each event needs its item, and its user or its request_id.")
    return Reaction(
        user, item, reward_of(event.get("reward", 1)), name, request, checked_time(event.get("time_ms"))
    )
