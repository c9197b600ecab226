"""The columns of the logs that the server writes, by which the log reader recognises them."""

_SLATE = ("request_id", "timestamp", "model_version", "rank", "item_id", "propensity")

FORMAT_VERSION = 4
ESCAPED = (3, 4)
"""The versions of rows whose text has been through `as_text`."""
# The version comes last, so a row that a crash has cut short is one that lacks it.
SLATE_HEADER = (*_SLATE, "user_id", "context", "attributes", "format_version")
SLATE_HEADERS = ((*_SLATE, "format_version"), (*_SLATE, "user_id", "format_version"), SLATE_HEADER)
REACTION_HEADER = ("request_id", "timestamp", "user_id", "item_id", "event", "reward", "format_version")
