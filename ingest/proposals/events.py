"""Proposes what each named event is worth."""

import json
from collections.abc import Sequence

from ...common.errors import InputError
from ..logs.usual_names import CLICKS, IMPRESSIONS, VIEWS
from ..tables.names import fold, setting
from ..values.nulls import NULLS
from .samples import MAX_CATEGORIES, Sample

_MAX_NAME_LENGTH = 100
# Only the order of these is known. Any other event starts at 0.
_WORTH = {
    4: "purchase purchased buy bought order transaction conversion ordercompleted",
    2: "cart addtocart addcart like fav favorite favourite save share wishlist addtowishlist productadded",
    1: " ".join([*CLICKS, "play watch read"]),
}
_KNOWN = {event + s: value for value, names in _WORTH.items() for event in names.split() for s in ("", "s")}


def holds_known_events(sample: Sample, column: str) -> bool:
    """`type` is as often the item's, so most of its values must be ones that events have."""
    events = sample.values(column).to_pylist()
    return sum(fold(event) in (*_KNOWN, *VIEWS, *IMPRESSIONS) for event in events) > len(events) / 2


def propose_values(logs: Sequence[Sample], item: str, column: str, section: str) -> dict[str, int]:
    """From every row, since the rarest event is often worth most."""
    events: dict[str, str] = {}
    for log in logs:
        # Events that list no items do not count.
        for (values,) in log.impressions(item if log.list_of(item) else column, [column]):
            for event in filter(None, values.unique().to_pylist()):
                events.setdefault(event.casefold(), event)
                if len(events) > MAX_CATEGORIES or len(event) > _MAX_NAME_LENGTH:
                    raise InputError(
                        f"{log.path}: column {column!r} holds neither numbers nor a few names of events. "
                        "Name another: --set columns.reward=NAME"
                    )
    # Beside clicks, a view is an impression. Without them, it is the click.
    worth = _KNOWN | dict.fromkeys(VIEWS, int(not any(fold(event) in CLICKS for event in events)))
    values = {event: worth.get(fold(event), 0) for event in sorted(events.values())}
    if not any(values.values()):
        example = json.dumps({event: 1 for event in values if event not in NULLS}, ensure_ascii=False)
        raise InputError(
            f"Column {column!r} holds events of unknown worth. Give each its own, in place of these ones: "
            f"{setting(f'{section}.reward_values', example)}"
        )
    return dict(sorted(values.items(), key=lambda pair: pair[1]))
