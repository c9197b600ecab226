"""Notices rows that have gone from the logs since the last run, and says which models learned from them.

Rows are compared, and not files, so a file may grow, move or be compacted. What is found is stored before
the old rows' cache goes, so it holds through refusals, crashes and rollbacks.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from pydantic import Field

from ..common.errors import InputError
from ..common.stored import Stored
from ..serving.releases.manifest import LogFile
from .logs.parts import UNTIMED
from .logs.users import without_row_numbers
from .partitioning import ALL_TIME, Partitioning
from .shards import Shard, read_whole
from .sources import Source, begins_with
from .staging import StagedPart, is_intact, read_staged
from .tables.cells import keep_rows

NEVER = ALL_TIME[1]
ROWS_A_SEARCH = 5_000_000


class ReadFile(LogFile):
    key: str
    """Its folder in the cache."""
    read_after: int
    """Versions up to this one cannot have learned from its rows."""
    last_time: int = NEVER
    """Of its rows that counted. Reactions without a time have that at which the logs then ended."""


class Ledger(Stored):
    """What a workdir's logs held when they were last read."""

    IS_PRIVATE = True

    files: list[ReadFile] = Field(default_factory=list)
    begun_after: int = 0
    """Versions up to this one are of an earlier release, which left out no user."""
    tainted: list[int] = Field(default_factory=list)
    """The versions that learned from rows which were then removed."""
    has_copies: bool = False
    """Whether earlier runs' artifacts may still hold removed rows."""


@dataclass(frozen=True)
class Loss:
    file: ReadFile
    last_time: int
    """Of the rows that it lost."""


@dataclass(frozen=True)
class Search:
    """For the rows that are in `old`, and not in `new`."""

    old: Mapping[int, list[Shard]]
    """By the file's place in `Comparison.gone`."""
    new: list[Shard]
    number: int
    count: int
    """The searches divide the rows among them by a hash of the time."""


@dataclass(frozen=True)
class Comparison:
    """Of the ledger with the logs as they are now."""

    ledger: Ledger
    path: str
    cache: str
    sources: Sequence[Source]
    trained_on: Mapping[int, Sequence[LogFile]]
    """The files of each version that could be served."""
    gone: list[ReadFile]
    """Those whose bytes are no longer all there."""
    added: list[Source]
    counts_copies: bool

    @classmethod
    def of(
        cls,
        ledger: Ledger,
        path: str,
        cache: str,
        sources: Sequence[Source],
        trained_on: Mapping[int, Sequence[LogFile]],
        counts_copies: bool,
    ) -> "Comparison":
        before, now = set(map(_content, ledger.files)), {_content(source.file) for source in sources}
        added = [source for source in sources if _content(source.file) not in before]
        by_path, digests = {each.file.path: each.file for each in added}, {each.file.digest for each in added}
        gone = [
            file
            for file in ledger.files
            if _content(file) not in now
            if not (file.digest.startswith("sha256:") and file.digest in digests)
            if not (file.path in by_path and begins_with(by_path[file.path], file))
        ]
        return cls(ledger, path, cache, sources, trained_on, gone, added, counts_copies)

    def plan(self, history_time: int) -> list[Search | ReadFile]:
        """For when all the sources are staged. A file stands for itself if the cache has lost its rows."""
        paths = {source.file.path for source in self.sources}
        gone = {
            n: file
            for n, file in enumerate(self.gone)
            if file.last_time >= history_time or file.path in paths
        }
        old = {
            number: _shards(read_staged(folder))
            for number, file in gone.items()
            if is_intact(folder := f"{self.cache}/{file.key}")
        }
        unknown = [file for number, file in gone.items() if number not in old]
        if not (times := [(each.first_time, each.last_time) for shards in old.values() for each in shards]):
            return [*unknown]
        first, last = np.min(times), np.max(times)
        new = [
            shard
            for source in (self.added if self.counts_copies else self.sources)
            for shard in _shards(read_staged(f"{self.cache}/{source.key}"))
            if shard.first_time <= last and shard.last_time >= first
        ]
        count = 1 + sum(shard.rows for shards in (new, *old.values()) for shard in shards) // ROWS_A_SEARCH
        return [*unknown, *(Search(old, new, number, count) for number in range(count))]

    def losses(self, search: Search | ReadFile) -> list[Loss]:
        if isinstance(search, ReadFile):
            return [Loss(search, search.last_time)]
        try:
            old = pd.concat(_facts(shards, search).assign(file=n) for n, shards in search.old.items())
        except InputError:  # An earlier release's cache has no checksums.
            return [Loss(self.gone[number], self.gone[number].last_time) for number in search.old]
        had, has = old["fact"].value_counts(), _facts(search.new, search)["fact"].value_counts()
        missing = had.index[has.reindex(had.index, fill_value=0) < (had if self.counts_copies else 1)]
        losses = []
        for number, times in old[old["fact"].isin(missing)].groupby("file")["time"]:
            file = self.gone[number]
            # Later rows were strays, so nothing has learned from them.
            counted = np.where(times == UNTIMED, file.last_time, times)
            losses.append(Loss(file, int(counted.max(initial=ALL_TIME[0], where=counted <= file.last_time))))
        return losses

    def record(
        self, losses: Iterable[Loss], window: Partitioning | None = None, end: int | None = None
    ) -> Ledger:
        """Writes the new ledger. `end` is the last time that is no stray's.

        Without the two, the sources are unread, and every row may be in the window.
        """
        history_time, first_time = (window.history_time, window.first_time) if window else [ALL_TIME[0]] * 2
        now = {_content(source.file) for source in self.sources}
        paths, losses = {path for path, _ in now}, list(losses)
        since = min((loss.file.read_after for loss in losses if loss.last_time >= first_time), default=NEVER)
        tainted = [
            version
            for version, files in self.trained_on.items()
            if version > since or version in self.ledger.tainted
            if not now.issuperset(map(_content, files))
        ]
        # Files that nothing reads any more are deleted as a matter of course.
        is_erasure = any(loss.last_time >= history_time or loss.file.path in paths for loss in losses)
        ledger = Ledger(
            files=self._files(paths, first_time, end),
            begun_after=self.ledger.begun_after,
            tainted=tainted,
            has_copies=self.ledger.has_copies or is_erasure,
        )
        ledger.write(self.path)
        return ledger

    def _files(self, paths: set[str], first_time: int, end: int | None) -> list[ReadFile]:
        """A new file may hold the rows of the one that had its path, or of any that has left."""
        before, files = {file.path: file for file in self.ledger.files}, []
        left = [file for file in self.ledger.files if file.path not in paths and file.last_time >= first_time]
        inherited = min((file.read_after for file in left), default=max(self.trained_on, default=0))
        for source in self.sources:
            file = ReadFile(**dict(source.file), key=source.key, read_after=inherited)
            if old := before.get(file.path):
                is_same = _content(old) == _content(file)
                file.read_after = old.read_after if is_same else min(old.read_after, inherited)
                file.last_time = old.last_time if is_same else NEVER
            if end is not None:
                shards = _shards(read_staged(f"{self.cache}/{source.key}"))
                last = max((shard.last_time for shard in shards), default=ALL_TIME[0])
                # A reaction with no time is as old as the logs were when it came.
                file.last_time = min(file.last_time if last == UNTIMED else last, end)
            files.append(file)
        return files


def _content(file: LogFile) -> tuple[str, str]:
    return file.path, file.digest


def _shards(parts: Sequence[StagedPart]) -> list[Shard]:
    return [
        each for part in parts for each in part.shards + part.reactions_by_request + part.reactions_by_user
    ]


def _facts(shards: Sequence[Shard], search: Search) -> pd.DataFrame:
    """A hash of each row, and one more of each reward: a click that an export adds later removes nothing."""
    facts, times = [np.zeros(0, np.uint64)], [np.zeros(0, np.int64)]
    for whole in map(read_whole, shards):
        rows = keep_rows(whole, pd.util.hash_array(whole["time"].to_numpy()) % search.count == search.number)
        named = pa.table([without_row_numbers(rows["user"]), rows["item"], rows["time"]], list("uit"))
        frame = named.to_pandas(strings_to_categorical=True, use_threads=False)
        shown = pd.util.hash_pandas_object(frame, index=False).to_numpy()
        rewards, time = rows["reward"].to_numpy().astype(np.float32), rows["time"].to_numpy()
        facts += [shown, pd.util.hash_array(shown ^ pd.util.hash_array(rewards))[rewards != 0]]
        times += [time, time[rewards != 0]]
    return pd.DataFrame({"fact": np.concatenate(facts), "time": np.concatenate(times)})
