"""How much one row of a request may ask for. The `examples` signature enforces it under any server."""

import re

MAX_HISTORY = 10_000
MAX_EXCLUSIONS = 10_000
MAX_TERMS = 256
MAX_ATTRIBUTES = 2048
"""Each number of a vector is one."""
MAX_ATTRIBUTE_CHARACTERS = 60_000
LONGEST = {
    "history": MAX_HISTORY,
    "exclude": MAX_EXCLUSIONS,
    "include": 10_000,
    "require": MAX_TERMS,
    "context_columns": 100,
    "attributes": MAX_ATTRIBUTES,
}
MAX_K = 1000
MAX_ID_CHARACTERS = 200
MAX_EXAMPLE_BYTES = 1 << 20
MAX_PADDED_ENTRIES = 1 << 22
"""Of a batch, whose rows are padded to the longest. Up to 120 rows can never reach it."""


def reason_in(error: str) -> str | None:
    """Why the graph refused a request, without TensorFlow's account of where."""
    if asserted := re.search(r"assertion failed: \[(.*?)\](?: \[(.*)\])?\s*$", error, re.MULTILINE):
        return " ".join(filter(None, asserted.groups()))
    if wrong := re.search(
        r"(?i)(?:key|feature): (\w+)[,.].*(types don't match|Can't parse|Number of).*", error
    ):
        return f"The feature {wrong[1]} has the wrong type or number of values."
    if "Could not parse example" in error:
        return "An entry of examples is not a serialised tf.Example."
    return None
