"""How column names are compared, and what each role is usually called."""

import re
import unicodedata
from collections.abc import Sequence

_ID = "(id|uuid|key|idx|hash|no|number)"
_THING = "product|video|movie|article|track|song|content|news|book|post|catalogue|ad|doc|document|offer|game"
_DONE = "(is|was|has|did)?"
# Patterns for a whole folded name, the likeliest first.
_USUAL = {
    "user": [
        "userid",
        f"user(pseudo)?{_ID}?|uid|username",
        f"(customer|visitor|member|viewer|account|client|person|profile|shopper|reviewer){_ID}?",
        f"(anonymous|device|cookie){_ID}",
        f"session{_ID}?",
    ],
    "item": [
        "itemid",
        f"item{_ID}?s?|iid",
        f"({_THING}){_ID}s?|skus?|asin|isbn",
        f"({_THING})s?",
        f"(shown|displayed|recommended)((item|{_THING}){_ID}?s)?|impressions|recommendations|slate|itemlist",
    ],
    "timestamp": [
        "timestamp",
        "(event|impression|request|log|server|unix|epoch)?(timestamp|datetime|time|ts|epoch)"
        "(s|sec|seconds|ms|millis|us|micros|ns|utc)?",
        "(shown|served|occurred|viewed|logged|created)(at|on|time)?",
        ".*timestamp.*|.*datetime",
        "(event)?(date|day|dt)",
    ],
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
    "event": ["(event|action|interaction|behaviou?r)(type|name)?"],
    "clicked": [f"(clicked|clicks?)((item|{_THING})?{_ID}?s?|list)"],
    "request": [f"(request|req|slate|pageview|recommendation){_ID}|request"],
    "propensity": ["(logging|logged)?propensit(y|ies)(score)?|pscore|(action|logging)prob(ability)?"],
    "position": [
        "(item|display|list|page|slate|feed|impression)?(position|pos)(id|idx|index|inlist|onpage|inpage)?",
        "(item|display|list|slate)?(rank|slot)(id|idx|index|no|number)?|itemlistindex",
    ],
    "context": [r"device(type)?|platform|os|tab|surface|placement|pagetype|country|locale|userfeature\d+"],
}
# Folded names of events.
CLICKS = ("click", "clicked", "selectitem", "selectcontent", "productclicked", "tap")
VIEWS = ("view", "viewed", "viewitem", "pageview", "pv", "detail")
IMPRESSIONS = (
    *("impression", "impressions", "imp", "show", "shown", "display", "displayed", "served", "recommended"),
    *("expose", "exposed", "exposure", "viewitemlist", "productlistviewed", "itemimpression"),
)


def fold(name: str) -> str:
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", unicodedata.normalize("NFKC", name).casefold())


def usual_names(role: str, header: Sequence[str]) -> list[str]:
    """The columns whose names suit the role, the likeliest first. `user.id` and `event.user_id` both do."""
    whole = {name: fold(name).replace(".", "") for name in header}
    last = {name: fold(name.rpartition(".")[2]) for name in header if "." in name}
    found = (
        name
        for spellings in (whole, last)
        for pattern in map(re.compile, _USUAL[role])
        for name, spelling in spellings.items()
        if pattern.fullmatch(spelling)
    )
    return list(dict.fromkeys(found))
