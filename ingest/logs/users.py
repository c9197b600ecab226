"""Says whose history each row belongs to, where its user is anonymous or there is none."""

import json
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..tables.cells import is_among, is_empty, matches, spread_sample
from ..tables.names import setting
from ..values.ids import parse_ids
from ..values.nulls import NO_ID

# A real user may be called any of these.
_PLACEHOLDER = (
    r"(?i)[(<\[{]?(?:null|none|nil|nan|n/?a|#n/a|undefined|unknown|unidentified|unset|missing|empty|false"
    r"|(?:anonymous|anon|guest|default|no)[ _-]?(?:user|id)|anonymous|anon|guest|default|not[ _-]?set"
    r"|(?:logged|signed)[ _-]?out|not[ _-]?logged[ _-]?in)[)>\]}]?|[-?.]+"
    r"|0[-0]*(?:\.0+)?|-(?:1|9+)(?:\.0+)?|9{6,}|2147483647|4294967295"
)
_ENOUGH_USERS = 20


def may_be_nobody(users: pa.Array) -> bool:
    """A quick look that spares nearly all files a closer one."""
    return bool(matches(parse_ids(spread_sample(users).unique())[0], _PLACEHOLDER).any())


def crowds(batches: Iterable[tuple[pa.Array, pa.Array]], enough_users: float = _ENOUGH_USERS) -> list[str]:
    """Of users and their times, the ids that are spelt as placeholders are, and come more often than anyone.

    A file that is sorted by user starts with few of them, so it reads on until it has seen enough.
    """
    visits = pd.Series(dtype=float)
    for users, times in (batch for batch in batches if len(batch[0])):
        pairs = pa.table([parse_ids(x)[0] for x in (users, times)], ["user", "time"]).group_by("user")
        counts = pairs.aggregate([("time", "count_distinct")]).to_pandas().set_index("user").iloc[:, 0]
        if len(visits := visits.add(counts, fill_value=0)) >= enough_users:
            break
    ids = pa.array(visits.index.tolist(), pa.string())
    is_suspect, is_known = matches(ids, _PLACEHOLDER), ~is_among(ids, ("", *NO_ID))
    most = visits[is_known & ~is_suspect].to_numpy().max(initial=0)
    # Ids often count from 0, and from the most active user.
    counts_from_0 = not most or matches(ids, r"0*[1-9](?:\.0+)?").any()
    least = np.where(matches(ids, r"[0.]+") & counts_from_0, max(4 * most, 10), max(1.5 * most, 1))
    return sorted(visits.index[is_known & is_suspect & (visits > least)])


def ask_about_crowds(path: str, ids: Sequence[str], others: Sequence[str] = ()) -> str:
    """`others` surely stand for nobody."""
    both, real = (setting("logs.anonymous_users", json.dumps(list(x))) for x in ([*others, *ids], others))
    return (
        f"{path}: the user {' or '.join(map(repr, ids))} comes far more often than any other. Say which it "
        f"is: {both} for visitors who have not signed in, or {real} for a real user"
    )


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
