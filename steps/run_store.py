"""A workdir's records of its runs, a file to each. It does not load TensorFlow."""

import contextlib
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone

from ..common import storage
from ..common.errors import InputError
from ..common.stored import Stored
from ..evaluation.status import InService, RunRecord, Status, Withdrawn
from ..serving.releases.blocking import read_takedowns
from ..serving.releases.manifest import MANIFEST, Manifest
from ..serving.releases.registry import Registry
from ..serving.releases.takedowns import positions_in, read_mask
from ..serving.releases.trials import open_trial

logger = logging.getLogger(__name__)

RUNS_KEPT = 200
STATUS_PAGE = "status.html"
LAST_RUN = "last-run.json"
RECORD_NAME = re.compile(r"\d{8}T\d{6}\.\d{6}Z\.json")


class LastRun(Stored):
    """All that earlier releases kept, and only of their latest run."""

    fingerprint: str
    pushed: bool
    in_service: int | None
    refused_in_a_row: int = 1


@dataclass(frozen=True)
class RunStore:
    workdir: str

    @property
    def folder(self) -> str:
        return f"{self.workdir}/runs"

    @property
    def page(self) -> str:
        return f"{self.workdir}/{STATUS_PAGE}"

    def begin(self) -> str:
        """Records that a run has started, and returns its id."""
        # The records are in order of time, so a clock that has gone back must not lower it.
        started = max([now(), *(record.started + timedelta(microseconds=1) for record in self.settle()[-1:])])
        self.save(RunRecord(started=started))
        return started.isoformat()

    @contextlib.contextmanager
    def editing(self, run: str) -> Iterator[RunRecord]:
        """A record that is damaged starts afresh."""
        record = RunRecord(started=datetime.fromisoformat(run))
        with contextlib.suppress(InputError):
            record = RunRecord.read(self._path(record))
        yield record
        self.save(record)

    def save(self, record: RunRecord) -> None:
        with _only_warning(f"the record of a run in {self.folder}"):
            record.write(self._path(record))

    def settle(self) -> list[RunRecord]:
        """Stores what only the pushed versions show, and prunes. Returns the records, oldest first."""
        stored, _ = self._read()
        records, before = self._with_versions(stored), {record.started: record for record in stored}
        for record in records:
            if record != before.get(record.started):
                self.save(record)
        on_disk = {*self.registry.versions, *self.registry.withdrawn.versions}
        spared = {self._path(record) for record in records if record.version in on_disk}
        stale = set(self._paths()[:-RUNS_KEPT]) - spared
        for path in stale:
            with _only_warning(path):
                storage.remove(path)
        return [record for record in records if self._path(record) not in stale]

    def last_refusal(self) -> RunRecord | LastRun | None:
        """The latest run to end with a verdict, if that was a refusal and serving has not changed since."""
        return self._last_refusal(self._read()[0])

    def refusals(self) -> int:
        """How many runs in a row have been refused since the model in service went in."""
        return last.refused_in_a_row if (last := self.last_refusal()) else 0

    def supersede_last_run(self) -> None:
        storage.remove(f"{self.workdir}/{LAST_RUN}")

    def status(self) -> Status:
        """It writes nothing, so it needs no lock."""
        (stored, unreadable), as_of, newest = self._read(), now(), self.registry.versions[-1:]
        records, refusal = self._with_versions(stored)[::-1], self._last_refusal(stored)
        for record in records:
            # Only a local run has its artifacts in the workdir, and few of them are kept.
            if record.report and not storage.exists(f"{self.workdir}/{record.report}"):
                record.report = None
        return Status(
            as_of=as_of,
            in_service=next(
                (self._in_service(each, as_of) for each in records if each.version in newest), None
            ),
            withdrawn=self.withdrawn(),
            trial=trial.describe() if (trial := open_trial(self.registry.folder)) else None,
            refused_in_a_row=refusal.refused_in_a_row if refusal else 0,
            unreadable_records=unreadable,
            runs=records,
        )

    def withdrawn(self) -> Withdrawn | None:
        try:
            takedowns = read_takedowns(self.registry)
        except InputError:
            return None
        return Withdrawn(
            items=len(takedowns.items),
            in_force=takedowns.in_force,
            blocked=sorted(takedowns.blocked),
            blocklist=takedowns.blocklist,
            unavailable=takedowns.unavailable,
            left_out=takedowns.left_out or [],
        )

    def write_page(self) -> None:
        from ..evaluation.report.page import render_status

        self.settle()
        page = render_status(self.status())
        with _only_warning(self.page):
            storage.write_bytes(self.page, page.encode(), private=True)  # A run's reasons may name users.

    def _in_service(self, record: RunRecord, as_of: datetime) -> InService:
        assert record.version
        served_as, items = self.registry.latest_edition(record.version), record.servable_items
        with contextlib.suppress(ValueError, OSError):  # It may be damaged.
            folder = self.registry.path(served_as)
            items = Manifest.read(f"{folder}/{MANIFEST}").items - len(positions_in(read_mask(folder)))
        return InService.of(record, as_of, served_as, items)

    def _path(self, record: RunRecord) -> str:
        return f"{self.folder}/{record.started.astimezone(timezone.utc):%Y%m%dT%H%M%S.%f}Z.json"

    def _paths(self) -> list[str]:
        return [
            f"{self.folder}/{name}"
            for name in storage.list_folder(self.folder)
            if RECORD_NAME.fullmatch(name)
        ]

    @property
    def registry(self) -> Registry:
        return Registry(f"{self.workdir}/serving")

    def _read(self) -> tuple[list[RunRecord], int]:
        """Oldest first, and how many more cannot be read."""
        paths, records = self._paths(), []
        for path in paths:
            with contextlib.suppress(InputError):
                records.append(RunRecord.read(path))
        return records, len(paths) - len(records)

    def _last_refusal(self, records: list[RunRecord]) -> RunRecord | LastRun | None:
        in_service = self.registry.in_service
        with contextlib.suppress(InputError):
            released = LastRun.read(f"{self.workdir}/{LAST_RUN}")
            return released if not released.pushed and released.in_service == in_service else None
        # A refusal counts only once its run has ended, so that a run killed before that is repeated.
        judged = [record for record in records if record.ended and record.verdict in ("pushed", "refused")]
        return next(
            (last for last in judged[-1:] if not last.version and last.in_service == in_service), None
        )

    def _with_versions(self, stored: list[RunRecord]) -> list[RunRecord]:
        """The versions on disk have the last word: a run may be killed, or be of an earlier release."""
        records = [record.model_copy() for record in stored]
        serving, withdrawn = self.registry.versions, self.registry.withdrawn.versions
        for version in sorted({*serving, *withdrawn} - {record.version for record in records}):
            self._adopt(version, version in withdrawn, records)
        for record in records:
            if record.version in (*serving, *withdrawn):
                record.rolled_back = record.version in withdrawn
        return sorted(records, key=lambda record: record.started)

    def _adopt(self, version: int, is_withdrawn: bool, records: list[RunRecord]) -> None:
        """Gives a version to the unfinished run that made it, or else to a new record."""
        manifest = (self.registry.withdrawn if is_withdrawn else self.registry).manifest(version)
        lineage = manifest.lineage if manifest else None
        # A version's number is the time of its push, unless someone has renamed it.
        pushed = datetime.fromtimestamp(min(version, now().timestamp()), timezone.utc)
        makers = [
            record
            for record in records
            if lineage and (record.verdict, record.fingerprint) == ("unfinished", lineage.fingerprint)
            if record.started <= pushed + timedelta(seconds=1)
        ]
        if not makers:
            records.append(RunRecord(started=pushed))
        record = (makers or records)[-1]
        record.verdict, record.version = "pushed", version
        if manifest:
            record.servable_items = manifest.items
        if manifest and manifest.trained_until:
            record.logs_until = datetime.fromisoformat(manifest.trained_until)
        if lineage:
            record.impressions = lineage.traffic.impressions
            record.warm_started = lineage.warm_started_from is not None


def now() -> datetime:
    return datetime.now(timezone.utc)


@contextlib.contextmanager
def _only_warning(what: str) -> Iterator[None]:
    """Keeping the records is not worth a model."""
    try:
        yield
    except OSError as error:
        logger.warning("Cannot update %s: %s", what, error.strerror or error)
