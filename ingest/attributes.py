"""Brings each user's attributes to their trajectories, and makes the features' vocabularies."""

import json
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..common.errors import InputError
from ..models.features.kind import kind_named
from ..models.features.lookup import NUMBER
from .catalogue.cells import MISSING, guess_kind
from .catalogue.terms import names_of
from .catalogue.users import MAX_COLUMNS, UserTable
from .shards import Shard, read_shards, with_places, write_shard
from .tables.cells import is_empty, make_lists, matches
from .trajectories.timeline import Timeline, run_starts

LISTS = pa.large_list(pa.string())
# No fewer users share a value that a model keeps, so that none of them can be told from it.
LEAST_HOLDERS = 5
SAMPLE = 100_000


def stage_users(users: UserTable, path: str) -> Shard:
    zeros = np.zeros(len(users.ids), np.int64)
    rows = pa.table({"user": users.ids, "attributes": users.attributes, "time": zeros, "reward": zeros})
    return write_shard(with_places(rows), path)


def attributes_of(timeline: Timeline, users: Shard | None, places: tuple[int, int]) -> pa.Array:
    """By the user's rank: the table's, and of other columns those that their latest request brought."""
    ids, table = timeline.table["user"].take(np.flatnonzero(run_starts(timeline.user))), timeline.table
    found = pa.LargeListArray.from_arrays(np.zeros(len(ids) + 1, np.int64), pa.array([], pa.string()))
    if users and (listed := read_shards([users], places, lambda rows: np.ones(len(rows), bool))):
        rows = pc.index_in(ids, value_set=listed["user"].combine_chunks()).fill_null(len(listed)).to_numpy()
        found = pa.concat_arrays([*listed["attributes"].chunks, found[:1]]).take(rows)
    if logged := latest_logged(table):
        pairs = zip(ids.to_pylist(), found.to_pylist(), strict=True)
        return pa.array([merged(listed, logged.get(user)) for user, listed in pairs], LISTS)
    return found


def latest_logged(impressions: pa.Table) -> dict[str, str]:
    """By user, as the slate log has them."""
    if "attributes" not in impressions.column_names:
        return {}
    rows = (
        impressions.select(["user", "attributes", "time"])
        .filter(pc.field("attributes") != "")
        .sort_by("time")
    )
    return dict(zip(rows["user"].to_pylist(), rows["attributes"].to_pylist(), strict=True))


def merged(listed: list[str], logged: str | None) -> list[str]:
    if not logged:
        return listed
    columns = {pair.partition("=")[0] for pair in listed}
    return listed + [
        x for x in json.loads(logged) if (parts := x.partition("="))[2] and parts[0] not in columns
    ]


def attribute_vocabulary(users: pa.Array, kinds: Mapping[str, str]) -> dict[str, pa.Table]:
    """`users` are lists of attributes. The kinds of the columns that only slate logs have are guessed."""
    parts = pc.extract_regex(users.flatten(), "(?s)^(?P<column>[^=]*)=(?P<value>.*)$")
    owners, columns = pc.list_parent_indices(users).to_numpy(), parts.field("column").dictionary_encode()
    found = {}
    names, commonest = (
        columns.dictionary.to_pylist(),
        np.argsort(-np.bincount(columns.indices), kind="stable"),
    )
    for name, code in sorted((names[code], code) for code in commonest[:MAX_COLUMNS]):
        (places,) = np.nonzero(columns.indices.to_numpy() == code)
        rows, values = owners[places], parts.field("value").take(places)
        sizes = np.unique(rows, return_counts=True)[1]
        kind = kind_named(
            kinds.get(name) or guess_kind(name, make_lists(sizes, values) if sizes.max() > 1 else values)
        )
        if kind.IS_LIST:
            split = pc.split_pattern_regex(values, r"\s*[|,;]\s*")
            rows, values = rows[pc.list_parent_indices(split).to_numpy()], split.flatten()
        entries, is_kept = _typed(values, kind.IS_NUMERIC)
        fitted = kind.fit(entries, rows[is_kept])
        terms = pd.DataFrame(
            {"user": rows[is_kept], "value": names_of(fitted, rows[is_kept], entries).to_pandas()}
        )
        holders = terms.drop_duplicates().value.value_counts().sort_index()
        if len(kept := holders.index[holders >= LEAST_HOLDERS]):
            found[name] = fitted.marking(pa.table({"value": pa.array(kept, pa.string())}))
    return found


def context_vocabulary(name: str, counts: pa.Table, called: str | None) -> pa.Table:
    """From the counts of a column's values to those of its terms. `called` is any kind that was given."""
    values = counts["value"].combine_chunks()
    if called is None:
        is_amount = matches(values, f"{NUMBER}|{MISSING}").all() and guess_kind(name, values) == "number"
        called = "number" if is_amount else "category"
    kind = kind_named(called)
    if kind.IS_LIST:
        raise InputError(
            f"A context has one value, so {name!r} cannot be `{called}` in columns.context_kinds."
        )
    entries, is_kept = _typed(values, kind.IS_NUMERIC)
    counts = counts.filter(is_kept)
    ends = counts["impressions"].to_numpy().cumsum()
    sample = entries[np.searchsorted(ends, np.linspace(0, ends[-1], SAMPLE))] if len(ends) else entries
    fitted = kind.fit(sample, np.arange(len(sample)))
    terms = counts.to_pandas().assign(value=names_of(fitted, np.arange(len(entries)), entries).to_pandas())
    sums = terms.groupby("value", as_index=False, sort=False).sum()
    return fitted.marking(pa.Table.from_pandas(sums, counts.schema, preserve_index=False))


def _typed(values: pa.Array, is_numeric: bool) -> tuple[np.ndarray, np.ndarray]:
    """Those that a request could use, and which they are."""
    is_kept = matches(values, NUMBER) if is_numeric else ~is_empty(values)
    kept = values.filter(pa.array(is_kept))
    return kept.to_numpy(zero_copy_only=False).astype(np.float64 if is_numeric else object), is_kept
