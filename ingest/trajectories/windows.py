"""Cuts timelines into trajectory records."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from isal import igzip

from ...common import storage
from ...models.data.trajectory import FEATURES, RECENT_IGNORED
from ..settings import TrajectorySettings
from ..tables.cells import list_sizes
from .encoding import tfrecord_of
from .timeline import Timeline, context_columns, run_starts

_ARROW_TYPES = {"text": pa.large_binary(), "integer": pa.int64(), "real": pa.float32()}


def cut_windows(
    timeline: Timeline,
    returns: np.ndarray,
    rows: np.ndarray,
    attributes: pa.Array,
    settings: TrajectorySettings,
) -> pa.RecordBatch:
    """Records in which each of `rows` is a target once. `attributes` has a list for each user.

    A window holds at most `window` impressions. Each sees its last `history` reactions at least, and under
    twice as many at most, and its recent ignored ones, which bounds a record however long the history is.
    """
    is_reaction = timeline.reward[timeline.events] != 0
    reacted = np.append(0, np.cumsum(is_reaction))
    start, end = timeline.history_start[rows], timeline.history_end[rows]
    position = np.arange(len(rows))
    new_stretch = run_starts(timeline.user[rows], (reacted[end] - reacted[start]) // settings.history)
    in_stretch = position - np.maximum.accumulate(position * new_stretch)
    (first,) = np.nonzero(in_stretch % settings.window == 0)
    offsets, keys, history_length = np.append(first, len(rows)), [], 0
    for is_kind, before, most in (
        (is_reaction, reacted, settings.history),
        (~is_reaction, np.arange(len(reacted)) - reacted, RECENT_IGNORED),
    ):
        begins = np.maximum(before[start[first]], before[end[first]] - most)
        lengths = before[end[offsets[1:] - 1]] - begins
        places = np.arange(lengths.sum()) + np.repeat(begins - np.cumsum(lengths) + lengths, lengths)
        keys.append(
            np.repeat(np.arange(len(first)), lengths) * len(reacted) + np.flatnonzero(is_kind)[places]
        )
        history_length += before[end] - np.repeat(begins, np.diff(offsets))
    records, places = np.divmod(np.sort(np.concatenate(keys), kind="stable"), len(reacted))
    events, history_offsets = timeline.events[places], np.searchsorted(records, np.arange(len(offsets)))

    table = timeline.table
    contexts = context_columns(table)
    milliseconds = table["time"].to_numpy() // 1000
    of_records = attributes.take(timeline.user[rows[first]])
    columns = {
        "attributes": (of_records.flatten(), np.append(0, np.cumsum(list_sizes(of_records)))),
        "user": (table["user"].take(rows[first]), np.arange(len(offsets))),
        "history_item": (table["item"].take(events), history_offsets),
        "history_time": (milliseconds[events], history_offsets),
        "history_context": (_interleave(contexts, events), history_offsets * len(contexts)),
        "history_reward": (timeline.reward[events], history_offsets),
        "item": (table["item"].take(rows), offsets),
        "time": (milliseconds[rows], offsets),
        "context": (_interleave(contexts, rows), offsets * len(contexts)),
        "reward": (timeline.reward[rows], offsets),
        "return": (returns[rows], offsets),
        "propensity": (table["propensity"].take(rows), offsets),
        "page_size": (timeline.page_size[rows], offsets),
        "position": (table["position"].take(rows), offsets),
        "version": (timeline.version[rows], offsets),
        "history_length": (history_length, offsets),
    }
    lists = [_lists(*columns[name], _ARROW_TYPES[kind]) for name, kind in FEATURES.items()]
    return pa.RecordBatch.from_arrays(lists, names=list(FEATURES))


def write_records(windows: pa.RecordBatch, path: str) -> None:
    """ISA-L writes gzip several times as fast as TensorFlow's zlib does."""
    storage.write_bytes(path, igzip.compress(b"".join(tfrecord_of(windows)), compresslevel=1, mtime=0))


def _interleave(columns: list[pa.ChunkedArray], rows: np.ndarray) -> pa.ChunkedArray:
    stacked = pa.chunked_array([chunk for column in columns for chunk in column.chunks], pa.string())
    starts = np.arange(len(columns)) * (len(stacked) // max(len(columns), 1))
    return stacked.take((rows[:, None] + starts).ravel())


def _lists(values: pa.ChunkedArray | np.ndarray, offsets: np.ndarray, kind: pa.DataType) -> pa.Array:
    if isinstance(values, pa.ChunkedArray):
        values = pa.concat_arrays([pa.array([], values.type), *values.chunks])
    return pa.LargeListArray.from_arrays(offsets.astype(np.int64), pc.cast(values, kind, safe=False))
