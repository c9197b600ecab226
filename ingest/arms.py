"""Reads the logs of an experiment into each arm's sums, a bucket of whole users at a time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from ..common.errors import InputError
from ..evaluation.experiments.comparison import Sums
from ..evaluation.experiments.statistics import moments_of
from ..models.data.trajectory import VISIT_GAP_MS
from .buckets import read_by_user
from .logs.columns import reward_terms
from .logs.plan import plan_logs
from .logs.settings import ColumnSettings
from .settings import IngestSettings
from .sql.expressions import names_in
from .trajectories.timeline import encode_text

MAX_ARMS, MAX_PARTS = 20, 10


@dataclass(frozen=True)
class Experiment:
    """Times are epoch milliseconds. A row in no arm, or before `since`, can tell of its user's past."""

    logs: Sequence[str]
    settings: IngestSettings
    since: int = 0
    until: int = 2**62
    versions: Mapping[int, str] | None = None
    """Without `columns.arm`, the arm of each version in the slate logs."""

    def sums(self, columns: ColumnSettings | None = None) -> Sums:
        """`columns` may give another reward."""
        total = Sums()
        for rows in self._rows(columns or self.settings.columns):
            rows = rows[rows.time <= self.until].sort_values(["user", "time"], kind="stable")
            is_in = (rows.arm != "") & (rows.time >= self.since)
            entered = rows.time.where(is_in).groupby(rows.user).transform("min")
            during = _totals(rows[is_in])
            before = _totals(rows[rows.time < entered]).reindex(during.index, fill_value=0)
            arms = rows[is_in].groupby("user").arm
            arm, is_single = arms.first(), arms.nunique() == 1
            # The root keeps a few heavy users from deciding the slope for all.
            figures = [np.ones(len(during)), during, before, np.sqrt(before.abs())]
            users = np.column_stack(figures).astype(np.float64)
            for name in arm[is_single].unique():
                total.moments[name] = total.moments.get(name, 0) + moments_of(
                    users[is_single & (arm == name)]
                )
            if len(total.moments) > MAX_ARMS:
                raise InputError(f"The logs have over {MAX_ARMS} arms. Check columns.arm.")
            total.crossed += int((~is_single).sum())
            times = rows.time[is_in].to_numpy()
            total.first_ms, total.last_ms = (
                int(times.min(initial=total.first_ms)),
                int(times.max(initial=total.last_ms)),
            )
        return total

    def reward_parts(self) -> dict[str, ColumnSettings]:
        """How to read each column or event of a blended reward on its own."""
        settings, columns = self.settings, self.settings.columns
        header = plan_logs(self.logs, columns, settings.logs, settings.feedback)[0].table.header
        terms = [name for name, _ in reward_terms(columns, header)]
        names = dict.fromkeys(x for name in terms for x in ([name] if name in header else names_in(name)))
        events = [event for event, worth in columns.reward_values.items() if worth]
        parts: dict[str, dict] = {name: {"reward": {name: 1.0}} for name in names}
        if len(parts) < 2 and not (
            settings.feedback.reward_values or settings.feedback.columns.get("reward")
        ):
            parts = {x: {"reward_values": {y: float(x == y) for y in columns.reward_values}} for x in events}
        elif settings.feedback.path:  # Its reactions would be added to each.
            parts = {}
        kept = list(parts.items())[:MAX_PARTS] if len(parts) > 1 else []
        return {name: columns.model_copy(update=changes) for name, changes in kept}

    def spans(self) -> pd.DataFrame:
        """By version, the `min` and `max` of its times."""
        parts = [
            rows[rows.time.between(self.since, self.until) & (rows.version > 0)]
            .groupby("version")
            .time.agg(["min", "max"])
            for rows in self._rows(self.settings.columns)
        ]
        return pd.concat(parts).groupby(level=0).agg({"min": "min", "max": "max"})

    def _rows(self, columns: ColumnSettings) -> Iterator[pd.DataFrame]:
        reading = columns.model_copy(update={"context": [columns.arm] if columns.arm else []})
        for table, _ in read_by_user(self.logs, reading, self.settings.logs, self.settings.feedback):
            # A slate that names no user is never put in a trial.
            version = table["version"].to_numpy() * pc.not_equal(table["user"], table["request"]).to_numpy()
            yield pd.DataFrame(
                {
                    "user": encode_text(table["user"])[0],
                    "time": table["time"].to_numpy() // 1000,
                    "reward": table["reward"].to_numpy(),
                    "version": version,
                    "arm": table["context_0"].to_numpy()
                    if columns.arm
                    else pd.Series(version).map(self.versions or {}).fillna(""),
                }
            )


def _totals(rows: pd.DataFrame) -> pd.DataFrame:
    """The reward, slots and visits of each user. The rows are in order."""
    starts = rows.user.diff().ne(0) | rows.time.diff().gt(VISIT_GAP_MS)
    return (
        rows.assign(slots=1, visits=starts).groupby("user")[["reward", "slots", "visits"]].sum().astype(float)
    )
