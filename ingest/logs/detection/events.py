"""Proposes what each named event is worth."""

import json
import shlex
from collections.abc import Sequence

from ....common.errors import InputError
from ..values.ids import parse_ids
from ..values.nulls import NULLS
from .names import CLICKS, IMPRESSIONS, VIEWS, fold
from .samples import MAX_CATEGORIES, Sample

_MAX_NAME_LENGTH = 100
# Only the order of these is known. Any other event starts at 0.
_WORTH = {
    4: "purchase purchased buy bought order transaction conversion ordercompleted",
    2: "cart addtocart addcart like fav favorite favourite save share wishlist addtowishlist productadded",
    1: " ".join([*CLICKS, "play watch read"]),
}
_KNOWN = {
    event + plural: value
    for value, names in _WORTH.items()
    for event in names.split()
    for plural in ("", "s")
}


def holds_known_events(sample: Sample, column: str) -> bool:
    """`type` is as often the item's, so most of its values must be ones that events have."""
    if not sample.holds_categories(column):
        return False
    events = parse_ids(sample.values(column))[0].to_pylist()
    return sum(fold(event) in (*_KNOWN, *VIEWS, *IMPRESSIONS) for event in events) > len(events) / 2


def propose_event_values(
    logs: Sequence[Sample], column: str, setting: str = "columns", item: str | None = None
) -> dict[str, int]:
    events, worth = _events(logs, column, item), dict(_KNOWN)
    # Beside clicks, a view is an impression. Without them, it is the click.
    has_clicks = any(fold(event) in CLICKS for event in events)
    worth.update(dict.fromkeys(VIEWS, 0 if has_clicks else 1))
    values = {event: worth.get(fold(event), 0) for event in events}
    if not any(values.values()):
        example = json.dumps({event: 1 for event in events if event not in NULLS}, ensure_ascii=False)
        raise InputError(
            f"Column {column!r} holds events of unknown worth. Give each its own, in place of these ones: "
            f"--set {shlex.quote(f'{setting}.reward_values={example}')}"
        )
    return dict(sorted(values.items(), key=lambda pair: pair[1]))


def _events(logs: Sequence[Sample], column: str, item: str | None) -> list[str]:
    """From every row, since the rarest event is often worth most. Events that list no items do not count."""
    events: dict[str, str] = {}
    for log in logs:
        batches = log.all_values(column)
        if item and log.list_of(item) and log.has(column):
            batches = (columns[column] for columns in log.impressions(item, [column]))
        for values in batches:
            for event in filter(None, parse_ids(values)[0].unique().to_pylist()):
                events.setdefault(event.casefold(), event)
                if len(events) > MAX_CATEGORIES or len(event) > _MAX_NAME_LENGTH:
                    raise InputError(
                        f"{log.path}: column {column!r} holds neither numbers nor a few names of events. "
                        "Name another: --set columns.reward=NAME"
                    )
    return sorted(events.values())
