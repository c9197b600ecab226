"""Gives each reaction to an impression. It takes a bucket of whole users."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..logs.duplicates import handle_duplicates
from ..logs.parts import REACTION_SCHEMA, UNTIMED, impression_schema, with_versions
from ..logs.settings import LogSettings
from ..tables.cells import keep_rows, stacked
from ..tables.duck import select
from ..trajectories.requests import uses_of_requests
from ..trajectories.timeline import encode_text
from .delays import Delays

UNMATCHED = -1
SECOND = 1_000_000
RETRY_WITHIN = 60 * SECOND
_MAX_REWARD = float(np.finfo(np.float32).max)
_MATCH = """
WITH by_request AS MATERIALIZED (
    -- A request is proof enough, even if the reaction's clock is behind.
    SELECT n, coalesce(max(rank) FILTER (shown."time" <= reacted."time"), max(rank)) AS rank
    FROM reacted JOIN shown USING (pair, request) WHERE request <> '' GROUP BY n
), moments AS (SELECT pair, "time", max(rank) AS rank FROM shown GROUP BY ALL),
timed AS MATERIALIZED (
    SELECT n, pair, "time" FROM reacted ANTI JOIN by_request USING (n) WHERE "time" <> $untimed
),
tries AS (
    -- A time in whole seconds may have been rounded down, to before its impression.
    SELECT *, "time" AS until FROM timed
    UNION ALL SELECT *, "time" + 999999 FROM timed WHERE "time" % 1000000 = 0
)
FROM by_request UNION ALL
SELECT n, arg_min(rank, until) FROM tries ASOF JOIN moments
ON tries.pair = moments.pair AND until >= moments."time"
WHERE tries."time" - $window <= moments."time" GROUP BY n
"""


@dataclass(frozen=True)
class Joined:
    impressions: pa.Table
    counts: Counter[str]
    """Of the rows that are not among `impressions`, by the names that the summaries give them."""
    delays: Delays


def joined_schema(contexts: int) -> pa.Schema:
    return with_versions(impression_schema(contexts).empty_table()).schema.append(
        pa.field("attributes", pa.string())
    )


def split_reactions(rows: pa.Table | None, schema: pa.Schema) -> tuple[pa.Table, pa.Table]:
    """The other rows, with the columns of `schema`, and the reactions."""
    empty = [schema.empty_table(), REACTION_SCHEMA.empty_table()]
    rows = stacked([*empty, *filter(None, [rows])])
    is_reaction = rows["event"].is_valid()
    others = rows.select(schema.names).filter(pc.invert(is_reaction))
    reactions = rows.select(REACTION_SCHEMA.names).filter(is_reaction)
    return with_versions(others) if "version" in schema.names else others, reactions


def pages_of(impressions: pa.Table) -> pa.Table:
    """The `request`, `user` and `time` of each page that has a request."""
    named = impressions.select(["request", "user", "time"]).filter(pc.field("request") != "")
    if not len(named):  # Arrow may ask for gigabytes to group no rows.
        return named
    pages = named.group_by(["request", "user"]).aggregate([("time", "max")])
    return pages.select(["request", "user", "time_max"]).rename_columns(["request", "user", "time"])


def with_owners(reactions: pa.Table, pages: pa.Table) -> pa.Table:
    """A request that only one user made says whose its reactions are, whatever user they name."""
    if not len(pages):
        return reactions
    owners = pages.group_by("request").aggregate([("user", "min"), ("user", "max")])
    owners = owners.filter(pc.equal(owners["user_min"], owners["user_max"]))
    rows = pc.index_in(reactions["request"], value_set=owners["request"].combine_chunks())
    users = pc.coalesce(owners["user_min"].take(rows), reactions["user"])
    return reactions.set_column(reactions.schema.get_field_index("user"), "user", users)


def join(
    impressions: pa.Table, reactions: pa.Table, options: LogSettings, window: int, since: int | None = None
) -> Joined:
    """Both tables hold whole users, and the reactions have been through `with_owners`.

    Impressions before `since` may be missing, so a reaction that could be to one is not called unmatched.
    """
    read = len(impressions)
    if options.duplicates == "drop":
        impressions, _ = handle_duplicates(impressions, options)
    distinct = len(impressions)
    impressions = _without_retries(impressions)

    rows = match(impressions, reactions, window)
    times, rewards = reactions["time"].to_numpy(), reactions["reward"].to_numpy()
    counted = _once_each(rows, reactions)
    earned = np.bincount(rows[counted], rewards[counted], len(impressions))
    total = (impressions["reward"].to_numpy() + earned).clip(-_MAX_REWARD, _MAX_REWARD)
    impressions = impressions.set_column(
        impressions.schema.get_field_index("reward"), "reward", pa.array(total)
    )

    counts = Counter(
        duplicate_rows=read - distinct,
        retried_rows=distinct - len(impressions),
        joined_reactions=len(counted),
        repeated_reactions=int((rows != UNMATCHED).sum()) - len(counted),
        unmatched_reactions=count_recent(times[rows == UNMATCHED], since),
    )
    telling = counted[rewards[counted] != 0]
    return Joined(
        impressions, counts, Delays.of(impressions["time"].to_numpy()[rows[telling]], times[telling], times)
    )


def count_recent(times: np.ndarray, since: int | None) -> int:
    return len(times) if since is None else int(((times >= since) & (times != UNTIMED)).sum())


def match(impressions: pa.Table, reactions: pa.Table, window: int) -> np.ndarray:
    """Each reaction's row in `impressions`, or UNMATCHED."""
    of_shown, of_reacted = _pairs(impressions, reactions)
    (rows,) = np.nonzero(pc.is_in(of_shown, value_set=of_reacted).to_numpy(zero_copy_only=False))
    # Every column breaks ties, so the order of the rows in the logs changes nothing.
    names = sorted(impressions.column_names, key=lambda name: name != "time")
    rows = rows[pc.sort_indices(impressions.take(rows), [(name, "ascending") for name in names]).to_numpy()]
    shown, reacted = (
        table.append_column("pair", pairs).append_column(name, pa.array(np.arange(len(table))))
        for table, pairs, name in (
            (impressions.select(["request", "time"]).take(rows), of_shown.take(rows), "rank"),
            (reactions.select(["request", "time"]), of_reacted, "n"),
        )
    )
    which, ranks = select(_MATCH, {"window": window, "untimed": UNTIMED}, shown=shown, reacted=reacted)
    found = np.full(len(reactions), UNMATCHED)
    found[which.to_numpy()] = rows[ranks.to_numpy()]
    return found


def _pairs(impressions: pa.Table, reactions: pa.Table) -> tuple[pa.Array, pa.Array]:
    """A number for each row's user and item, which is quicker to join on than text."""
    (user, users), (item, items) = (encode_text(reactions[name]) for name in ("user", "item"))
    shown_to, shown = (
        pc.index_in(impressions[name], value_set=known).fill_null(len(known)).to_numpy().astype(np.int64)
        for name, known in (("user", users), ("item", items))
    )
    return pa.array(shown_to * (len(items) + 1) + shown), pa.array(user * (len(items) + 1) + item)


def _once_each(rows: np.ndarray, reactions: pa.Table) -> np.ndarray:
    """The reactions that count: the largest of each event on an impression, and of equals the first."""
    rewards = reactions["reward"].to_numpy()
    keys = {
        "row": rows,
        "event": encode_text(reactions["event"])[0],
        # Without a name, only its reward tells one event from another.
        "kind": rewards * pc.equal(reactions["event"], "").to_numpy(),
    }
    order = np.lexsort((reactions["time"].to_numpy(), -rewards, -np.abs(rewards)))
    order = order[rows[order] != UNMATCHED]
    return order[~pd.DataFrame(keys).iloc[order].duplicated().to_numpy()]


def _without_retries(impressions: pa.Table) -> pa.Table:
    """A request that was retried at once was served twice, and the user saw the last answer."""
    (served,) = np.nonzero(impressions["version"].to_numpy())
    if not len(served):
        return impressions
    slates = impressions.select(["user", "request", "time"]).take(served)
    times = pd.Series(slates["time"].to_numpy())
    kept = np.ones(len(impressions), bool)
    kept[served] = times == times.groupby(uses_of_requests(slates, RETRY_WITHIN)).transform("max")
    return keep_rows(impressions, kept)
