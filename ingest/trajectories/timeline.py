"""Orders impressions, groups them into pages, and says which events came before each."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc


def hash_users(users: pa.Array) -> np.ndarray:
    """64 bits for each id. Holdouts rest on this, so it must never change."""
    # Copying a hasher is quicker than making one.
    new_hasher, digests = hashlib.blake2b(digest_size=8).copy, []
    for user in users.cast(pa.binary()).to_numpy(zero_copy_only=False):
        hasher = new_hasher()
        hasher.update(user)
        digests.append(hasher.digest())
    return np.frombuffer(b"".join(digests), "<u8")


def encode_text(column: pa.ChunkedArray) -> tuple[np.ndarray, pa.Array]:
    """Each row's code, and the distinct values that the codes stand for."""
    encoded = pa.concat_arrays(column.chunks or [pa.array([], column.type)]).dictionary_encode()
    return encoded.indices.to_numpy().astype(np.int64), encoded.dictionary


def context_columns(impressions: pa.Table) -> list[pa.ChunkedArray]:
    return [impressions[name] for name in impressions.column_names if name.startswith("context_")]


def run_starts(*keys: np.ndarray) -> np.ndarray:
    """True at each row whose keys differ from the row before."""
    starts = np.ones(len(keys[0]), bool)
    starts[1:] = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
    return starts


@dataclass(frozen=True)
class Timeline:
    """Whole users' impressions, by user hash and then by page. Arrays have one entry per impression."""

    table: pa.Table
    user: np.ndarray  # a rank, from 0
    user_hash: np.ndarray
    page_time: np.ndarray  # of the page's first impression
    page_size: np.ndarray
    events: np.ndarray  # the rows, by user and their own time
    history_start: np.ndarray  # where the user's events start in `events`
    history_end: np.ndarray  # where those strictly earlier than the page end

    @cached_property
    def reward(self) -> np.ndarray:
        return self.table["reward"].to_numpy()

    @cached_property
    def version(self) -> np.ndarray:
        """Of our model that showed it, or 0."""
        has_versions = "version" in self.table.column_names
        return self.table["version"].to_numpy() if has_versions else np.zeros(len(self.table), np.int64)

    @classmethod
    def of(cls, impressions: pa.Table) -> "Timeline":
        codes, users = encode_text(impressions["user"])
        hashes = hash_users(users)
        user = np.argsort(np.argsort(hashes, kind="stable"))[codes]
        times, time_rank = np.unique(impressions["time"].to_numpy(), return_inverse=True)
        user_origin = user * len(times)
        moment = user_origin + time_rank  # orders by user and then time, in one integer
        page, page_moment = _pages(impressions["request"], user, moment)

        # Every column breaks ties, so the order of the rows in the logs changes nothing.
        keys = pa.table({"page": page_moment, "moment": moment})
        for name in impressions.column_names:
            if name not in ("user", "time"):
                keys = keys.append_column(name, impressions[name])
        order = pc.sort_indices(keys, [(name, "ascending") for name in keys.column_names]).to_numpy()
        table, moment, page_moment = impressions.take(order), moment[order], page_moment[order]

        events = np.argsort(moment, kind="stable")
        return cls(
            table=table,
            user=user[order],
            user_hash=hashes[codes[order]],
            page_time=times[page_moment - user_origin[order]],
            page_size=np.bincount(page)[page[order]],
            events=events,
            history_start=np.searchsorted(moment[events], user_origin[order]),
            history_end=np.searchsorted(moment[events], page_moment),
        )


def _pages(requests: pa.ChunkedArray, user: np.ndarray, moment: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number and the first moment of each row's page: its request, or failing that its timestamp."""
    has_request = pc.not_equal(requests, "").to_numpy()
    if not has_request.any():
        return pd.factorize(moment)[0], moment
    codes, names = encode_text(requests)
    key = np.where(has_request, -1 - (user * len(names) + codes), moment)
    page, pages = pd.factorize(key)
    first_moment = np.full(len(pages), np.iinfo(np.int64).max)
    np.minimum.at(first_moment, page, moment)
    return page, first_moment[page]
