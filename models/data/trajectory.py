"""The trajectory record: one window of one user's impressions, stored as a tf.Example.

Ids are stored as text, so that records stay valid when the vocabulary changes. Times are epoch
milliseconds. Context features hold one value per context column for each event, event by event. The user's
`attributes` are `column=value` texts, in which a list repeats its column.

Before format 4 there are no attributes and no ignored events, before 3 there is no `version`, and in 1 no
`history_reward` or `position`.
"""

from typing import Literal

UNDATED = -(2**63)
"""In place of the time of an item that the catalogue does not date."""
UNSIZED = 2.0**127
"""In place of the reward of a like whose size is not given."""
RECENT_IGNORED = 48
"""How many of a user's latest ignored impressions count."""
VISIT_GAP_MS = 30 * 60_000
"""A longer silence ends a visit."""

Kind = Literal["text", "integer", "real"]

# The events that the window's states are built from, oldest first. A reward of 0 marks an ignored one.
HISTORY_FEATURES: dict[str, Kind] = {
    "history_item": "text",
    "history_time": "integer",
    "history_context": "text",
    "history_reward": "real",
}

# The window's impressions, zero-reward ones included. Each is a training target in exactly one record.
IMPRESSION_FEATURES: dict[str, Kind] = {
    "item": "text",
    "time": "integer",
    "context": "text",
    "reward": "real",
    "return": "real",  # 0 where the reward is 0
    "propensity": "real",  # of being on the page; 0 where none was logged
    "page_size": "integer",
    "position": "integer",  # on the page, as it was logged; -1 where it was not
    "version": "integer",  # of our model that served it; 0 where it is not from the slate log
    "history_length": "integer",  # how many of the history's events are strictly earlier than the page
}

FEATURES: dict[str, Kind] = {"user": "text", "attributes": "text", **HISTORY_FEATURES, **IMPRESSION_FEATURES}
