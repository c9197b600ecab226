"""The columns of the slate log, which the server writes and the log reader recognises."""

_SLATE = ("request_id", "timestamp", "model_version", "rank", "item_id", "propensity")
# By the format's version. That comes last, so a row that a crash has cut short is one that lacks it.
HEADERS = {1: (*_SLATE, "format_version"), 2: (*_SLATE, "user_id", "format_version")}
PLAIN = 2
ESCAPED = 3
"""The version of a row, under either header, whose ids have been through `as_text` and were changed by it."""
