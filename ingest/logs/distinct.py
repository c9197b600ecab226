"""Counts the distinct users and items of logs that are too large to hold."""

from collections import Counter
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from .cells import matches
from .detection.placeholders import note_on_busiest
from .notes import note_on_anonymous_users
from .plan import LogPart
from .settings import LogSettings


class DistinctIds:
    """An exact count, in memory that grows with the distinct ids rather than with the rows."""

    def __init__(self) -> None:
        self._chunks = [pa.array([], pa.large_string())]

    def add(self, ids: pa.ChunkedArray) -> None:
        self._add_distinct(ids.unique())

    def count(self) -> int:
        self._chunks = [pa.chunked_array(self._chunks).unique()]
        return len(self._chunks[0])

    def _add_distinct(self, ids: pa.Array) -> None:
        self._chunks.append(ids.cast(pa.large_string()))
        # Merging only after doubling keeps the total work linear.
        if sum(map(len, self._chunks)) > 2 * len(self._chunks[0]):
            self.count()


class UserCounts(DistinctIds):
    """Also keeps the busiest users, since a placeholder may have any spelling, or start late in a file."""

    def __init__(self) -> None:
        super().__init__()
        self._busiest, self._rows = Counter[str](), 0

    def add(self, ids: pa.ChunkedArray) -> None:
        users, rows = ids.value_counts().flatten()
        self._add_distinct(users)
        top = pc.top_k_unstable(rows, 10)
        self._busiest.update(dict(zip(users.take(top).to_pylist(), rows.take(top).to_pylist(), strict=True)))
        self._rows += len(ids)

    def notes(self, parts: Sequence[LogPart], options: LogSettings) -> list[str]:
        notes, count, roles = [], self.count(), parts[0].roles
        anonymous = options.anonymous_users or parts[0].anonymous
        is_said = options.anonymous_users is None and any(part.anonymous for part in parts)
        if not is_said and matches(self._chunks[0], r"(?s)(session|request):.*|row:\d+:-?\d+:.*").any():
            ids = [*anonymous, *[""] * bool(roles.session)] or ["NULL"]
            notes.append(note_on_anonymous_users(ids, roles.session or roles.request, is_guess=False))
        if count >= 10 and options.anonymous_users != []:
            notes += note_on_busiest(self._busiest.most_common(2), self._rows, anonymous)
        return notes
