"""Says whose history each row belongs to, where its user is anonymous or there is none."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..cells import is_empty


def stand_ins(users: pa.Array, is_anonymous: np.ndarray, session: pa.Array, request: pa.Array) -> pa.Array:
    """An anonymous row's user is its session, or else its request, or else empty.

    The prefixes keep session 41 apart from user 41.
    """
    users = pc.if_else(is_anonymous, "", users)
    for prefix, ids in (("session:", session), ("request:", request)):
        if (usable := is_anonymous & is_empty(users) & ~is_empty(ids)).any():
            users = pc.if_else(usable, pc.binary_join_element_wise(prefix, ids, ""), users)
    return users


def row_ids(rows: np.ndarray, rows_before: int, time: np.ndarray, item: pa.Array) -> pa.Array:
    """Made of content and position alone, so that they outlive renaming, converting or adding files."""
    _, first, page = np.unique(rows, return_index=True, return_inverse=True)
    numbers = [pa.array(values).cast(pa.string()) for values in (page + rows_before, time[first[page]])]
    return pc.binary_join_element_wise("row", *numbers, item.take(first[page]), ":")


def without_row_numbers(users: pa.ChunkedArray) -> pa.ChunkedArray:
    """Those of `row_ids` change when files are merged or sorted."""
    return pc.replace_substring_regex(users, r"^row:\d+:", "row:")
