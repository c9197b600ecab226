"""Tells apart the uses of a request id that recurs, as a counter's does after a restart."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .timeline import encode_text, run_starts

# A page's items may be logged as they scroll into view.
MAX_PAUSE_ON_A_PAGE = 3600 * 10**6


def uses_of_requests(rows: pa.Table, max_pause: int | np.ndarray) -> np.ndarray:
    """Numbers the runs of rows that share a user and a request, with no longer pause between them."""
    user, request = (encode_text(rows[name])[0] for name in ("user", "request"))
    key, time = user * len(rows) + request, rows["time"].to_numpy()
    order = np.lexsort((time, key))
    starts = run_starts(key[order])
    starts[1:] |= np.diff(time[order]) > np.broadcast_to(max_pause, len(rows))[order[1:]]
    uses = np.empty(len(rows), np.int64)
    uses[order] = starts.cumsum()
    return uses


def with_distinct_requests(impressions: pa.Table) -> pa.Table:
    """Each use gets an id of its own, and so is a page of its own."""
    requests = impressions["request"]
    has_request = pc.not_equal(requests, "")
    if not pc.any(has_request).as_py():
        return impressions
    # Our server logs a whole slate at one moment.
    is_ours = impressions["version"].to_numpy() > 0 if "version" in impressions.column_names else False
    uses = uses_of_requests(impressions, np.where(is_ours, 0, MAX_PAUSE_ON_A_PAGE))
    began = np.full(uses.max() + 1, np.iinfo(np.int64).max)
    np.minimum.at(began, uses, impressions["time"].to_numpy())
    named = pc.binary_join_element_wise(requests, pa.array(began[uses]).cast(pa.string()), " ")
    place = impressions.schema.get_field_index("request")
    return impressions.set_column(place, "request", pc.if_else(has_request, named, ""))
