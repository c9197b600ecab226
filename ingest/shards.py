"""Files of impressions in order of user hash, from which any range of users is read alone.

They bring each user's rows together, so that no runner holds the logs in memory.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import BaseModel

from ..common import storage
from ..common.errors import InputError
from .tables.cells import keep_rows, stacked
from .trajectories.timeline import encode_text, hash_users

PLACES = 1 << 32
ROWS_PER_SLICE = 4096
PLACE = "place"
ROW = "row"
"""A staged impression's number in its log file."""


class Shard(BaseModel):
    """An Arrow file. Its record batches are equal slices of a range of places, a hash's high half."""

    path: str
    places: tuple[int, int]
    slices: int
    rows: int
    rewarded: int
    first_time: int
    last_time: int


def place_range(number: int, count: int) -> tuple[int, int]:
    """Ranges, so that users come out in one order however many there are."""
    return number * PLACES // count, (number + 1) * PLACES // count


def with_places(impressions: pa.Table, by: str = "user") -> pa.Table:
    codes, keys = encode_text(impressions[by])
    # Nothing but the cache rests on the hash of a request, so a quicker one will do.
    hashes = hash_users(keys) if by == "user" else pd.util.hash_array(keys.to_numpy(False), categorize=False)
    return impressions.append_column(PLACE, pa.array((hashes >> np.uint64(32)).astype("u4")[codes]))


def write_shard(impressions: pa.Table, path: str, places: tuple[int, int] = (0, PLACES)) -> Shard:
    slices = math.ceil(len(impressions) / ROWS_PER_SLICE)
    numbers = _slice_of(impressions[PLACE].to_numpy().astype(np.int64), places, slices)
    # NumPy sorts small integers by radix.
    order = np.argsort(numbers.astype(np.min_scalar_type(slices)), kind="stable")
    (rows,) = impressions.combine_chunks().take(order).to_batches()
    sizes = np.bincount(numbers, minlength=slices)
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with pa.ipc.new_file(sink, rows.schema, options=options) as writer:
        for end, size in zip(np.cumsum(sizes), sizes, strict=True):
            writer.write_batch(rows.slice(end - size, size))
    storage.write_bytes(path, sink.getvalue().to_pybytes())
    times = pc.min_max(rows["time"]).as_py()
    return Shard(
        path=path,
        places=places,
        slices=slices,
        rows=len(rows),
        rewarded=np.count_nonzero(rows["reward"].to_numpy()),
        first_time=times["min"],
        last_time=times["max"],
    )


def read_shards(
    shards: Iterable[Shard], places: tuple[int, int], is_wanted: Callable[[pa.Table], np.ndarray]
) -> pa.Table | None:
    """The wanted rows of the users in a range of places, or None if there are none."""
    low, high = places
    tables = []
    for shard in shards:
        overlap = max(low, shard.places[0]), min(high, shard.places[1]) - 1
        if overlap[0] <= overlap[1]:
            first, last = _slice_of(np.array(overlap), shard.places, shard.slices)
            rows = _read_slices(shard.path, range(first, last + 1)).combine_chunks()
            place, rows = rows[PLACE].to_numpy(), rows.drop([ROW] * (ROW in rows.column_names))
            tables.append(keep_rows(rows, is_wanted(rows) & (place >= low) & (place <= high - 1)))
    # Before a join, impressions lie beside reactions, which have other columns.
    return stacked(tables).combine_chunks() if any(map(len, tables)) else None


def read_whole(shard: Shard) -> pa.Table:
    return _read_slices(shard.path, range(shard.slices))


def _read_slices(path: str, numbers: range) -> pa.Table:
    try:
        with storage.open_file(path) as file:
            reader = pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(use_threads=False))
            return pa.Table.from_batches([reader.get_batch(number) for number in numbers])
    except (pa.ArrowInvalid, OSError) as error:
        raise InputError(f"{path} was damaged or removed during the run. Run again.") from error


def _slice_of(place: np.ndarray, places: tuple[int, int], slices: int) -> np.ndarray:
    return (place - places[0]) * slices // (places[1] - places[0])
