"""What each role is usually called. `topk init` proposes by these, and a run's messages advise by them."""

import re
from collections.abc import Sequence

from ..tables.names import fold

_ID = "(id|uuid|key|idx|hash|no|number)"
_THING = "product|video|movie|article|track|song|content|news|book|post|catalogue|ad|doc|document|offer|game"
_DONE = "(is|was|has|did)?"
_SHOWN = (
    f"(shown|displayed|recommended)((item|{_THING}){_ID}?s)?|impressions|recommendations|slate|itemlist"
    f"|(item|{_THING}){_ID}?s(shown|displayed|inview)"
)
_RESULT = "impression|recommendation|rec|result|candidate|hit|slate"
_VISITOR = f"(anonymous|anon|device|cookie|browser|guest){_ID}|domainuserid|fullvisitorid"
_SESSION = f"(user|ga|domain)?session{_ID}?|visit{_ID}"
# Patterns for a whole folded name, the likeliest first.
_USUAL = {
    "user": [
        "userid",
        f"user(pseudo)?{_ID}?|uid|username",
        f"(customer|visitor|member|viewer|account|client|person|profile|shopper|reviewer){_ID}?",
        f"distinctid|(buyer|reader|listener|player|subscriber|consumer){_ID}",
        _VISITOR,
        _SESSION,
    ],
    "organisation": [f"(account|client){_ID}?"],
    # What is known of somebody who has not signed in.
    "session": [f"userpseudoid|distinctid|visitor{_ID}?", _VISITOR, _SESSION],
    "order": [f"(invoice|order|basket|cart|transaction){_ID}?"],
    "visit": [_SESSION],
    "item": [
        "itemid",
        f"item{_ID}?s?|iid",
        f"({_THING}){_ID}s?|skus?|asin|isbn",
        f"({_THING})s?",
        _SHOWN,
        "aids?",
    ],
    "shown": [_SHOWN, f"(impression|recommendation|candidate|result)({_ID}s|(item|{_THING}){_ID}?s|s)?"],
    "timestamp": [
        "timestamp",
        "(event|impression|request|log|server|unix|epoch)?(timestamp|datetime|time|ts|epoch)"
        "(s|sec|seconds|ms|millis|us|micros|ns|utc)?",
        "(shown|served|occurred|viewed|logged|created)(at|on|time)?",
        ".*timestamp.*|.*datetime",
        "(event)?(date|day|dt)",
    ],
    "date": ["(event|log|click|order|purchase|visit)?(date|day|dt|ds)"],
    "clock": [
        "(event|log|click|order|purchase|visit|local)?time|timeofday|clock|hms|hhmm(ss)?|hourmin",
        "hour|hh|hr",
    ],
    "compact time": ["(date|day)?hour|datehourminute|(yy)?yymmdd(hh)?|ymdh?|ds"],
    "reaction time": [
        "(click|purchase|reaction|feedback|conversion)(timestamp|datetime|time|ts)(s|ms|us|ns|utc)?",
        "(clicked|purchased|reacted|converted)(at|on)",
    ],
    "reward": [
        "rewards?",
        f"{_DONE}click(ed|s)?",
        "labels?|ratings?|stars",
        f"{_DONE}(purchased?|bought|converted|conversion|liked?|watched)",
        "(watch|play|dwell)(time|duration|ratio)?(s|sec|seconds|ms)?",
    ],
    "rating": ["ratings?|stars"],
    "event": ["(event|action|interaction|behaviou?r)(type|name)?"],
    # Only their values can show that these hold events.
    "kind": ["(event|action|interaction|behaviou?r)(type|name)?s|types?|kind|verb|activity|outcome"],
    "clicked": [f"(clicked|clicks?)((item|{_THING})?{_ID}?s?|list)|(item|{_THING}){_ID}?sclicked"],
    "request": [f"(request|req|slate|pageview|recommendation){_ID}|request"],
    "propensity": ["(logging|logged)?propensit(y|ies)(score)?|pscore|(action|logging)prob(ability)?"],
    "position": [
        "(item|display|list|page|slate|feed|impression)?(position|pos)(id|idx|index|inlist|onpage|inpage)?",
        "(item|display|list|slate)?(rank|slot)(id|idx|index|no|number)?|itemlistindex",
    ],
    "context": [r"device(type)?|platform|os|tab|surface|placement|pagetype|country|locale|userfeature\d+"],
}
# Folded names of events.
CLICKS = ("click", "clicks", "clicked", "selectitem", "selectcontent", "productclicked", "tap")
VIEWS = ("view", "views", "viewed", "viewitem", "pageview", "pv", "detail", "productviewed")
IMPRESSIONS = (
    *("impression", "impressions", "imp", "show", "shown", "display", "displayed", "served", "recommended"),
    *("expose", "exposed", "exposure", "viewitemlist", "productlistviewed", "itemimpression"),
)


def usual_names(role: str, header: Sequence[str]) -> list[str]:
    """The columns whose names suit the role, the likeliest first.

    `user.id`, `event.user_id` and `items.id` all do.
    """
    whole = {name: fold(name).replace(".", "") for name in header}
    last = {name: fold(name.rpartition(".")[2]) for name in header if "." in name}
    singular = {name: _singular(name) for name in header}
    found = (
        name
        for spellings in (whole, last, singular)
        for pattern in map(re.compile, _USUAL[role])
        for name, spelling in spellings.items()
        if pattern.fullmatch(spelling)
    )
    return list(dict.fromkeys(found))


def single_of(items: str, header: Sequence[str]) -> str | None:
    """Beside `items` or `products.sku`, the column for events of one item: `item_id`, or `sku`."""
    last = fold(items.rpartition(".")[2])
    stem = _singular(items) if last == "id" else last if "." in items else last.removesuffix("s")
    wanted = {stem, f"{stem}id", stem.removesuffix("id")} - {"id", ""}
    others = (name for name in usual_names("item", header) if name != items)
    is_plural = "." in items or last.endswith("s")
    return next(
        (name for name in others if is_plural and {fold(name.rpartition(".")[2]), _singular(name)} & wanted),
        None,
    )


def _singular(name: str) -> str:
    """What the field would be called in one record of a list."""
    *parents, last = fold(name).split(".")
    if parents:
        parent = parents[-1].removesuffix("s")
        return ("item" if last == "id" and re.fullmatch(f"{_RESULT}|.+item", parent) else parent) + last
    return last
