"""Tells a stream of impressions and reactions from a log that has one row for each impression."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..logs.settings import FeedbackSettings
from ..logs.usual_names import CLICKS, IMPRESSIONS, VIEWS
from ..tables.names import fold
from .join import UNMATCHED, match

SAMPLE_ROWS = 200_000


def impression_events(values: Mapping[str, float]) -> list[str]:
    """The events that earn nothing, and that their names suggest are impressions."""
    has_clicks = any(fold(event) in CLICKS for event in values)
    for names in (IMPRESSIONS, VIEWS * has_clicks):
        if events := [event for event, worth in values.items() if not worth and fold(event) in names]:
            return events
    return []


class StreamSample:
    """Whole users of logs that are read as one impression to a row."""

    def __init__(self, values: Mapping[str, float], feedback: FeedbackSettings) -> None:
        self._events = [] if feedback.impressions else impression_events(values)
        self._window = feedback.window
        self._tables: list[pa.Table] = []
        self._share = 1.0

    def add(self, rows: pa.Table) -> None:
        if not self._events or not len(rows):
            return
        self._tables.append(self._sampled(rows.select(["user", "item", "time", "reward", "request"])))
        while sum(map(len, self._tables)) > SAMPLE_ROWS:
            self._share /= 2
            self._tables = [self._sampled(pa.concat_tables(self._tables))]

    def events(self) -> list[str]:
        """The events that are impressions, if most rewarded rows follow one of their user and item."""
        if not self._tables:
            return []
        rows = pa.concat_tables(self._tables)
        shown, rewarded = rows.filter(pc.field("reward") == 0), rows.filter(pc.field("reward") != 0)
        if not len(shown) or not len(rewarded):
            return []
        found = match(shown, rewarded, self._window)
        follows = found != UNMATCHED
        # Where each row is an outcome, a rewarded row has a page of its own.
        requests = rewarded["request"].to_numpy()
        follows &= (requests == "") | (requests == shown["request"].to_numpy()[found])
        if follows.mean() <= 0.5:
            return []
        # Items are also shown again, but not as soon as they are clicked.
        times = shown["time"].to_numpy()
        delay = int(np.median((rewarded["time"].to_numpy() - times[found])[follows]))
        again = shown.set_column(2, "time", pa.array(times - 1)).set_column(
            4, "request", pa.repeat("", len(times))
        )
        chance = np.mean(match(shown, again, delay) != UNMATCHED) * np.mean(requests == "")
        return self._events if chance < follows.mean() / 4 else []

    def _sampled(self, rows: pa.Table) -> pa.Table:
        if self._share == 1:
            return rows
        users = rows["user"].unique()
        is_kept = pd.util.hash_array(users.to_numpy(zero_copy_only=False)) / 2.0**64 < self._share
        return rows.filter(pc.is_in(rows["user"], value_set=users.filter(is_kept)))
