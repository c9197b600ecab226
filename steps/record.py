"""What each step adds to its run's record."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime

from ..common.errors import InputError, StorageError, TrainingDivergedError
from ..evaluation.experiments.statistics import multiplier
from ..evaluation.intervals import mean_of
from ..evaluation.results import REPORT, Verdict
from ..evaluation.status import Earned
from ..models.data.corpus import Corpus, CorpusSummary
from ..models.data.traffic import Traffic, together
from ..models.training.loop import TrainingLog
from ..serving.releases.manifest import MANIFEST, Manifest
from .provenance import Provenance
from .run_store import RunStore, now
from .train import TRAINING_LOG

MAX_ERROR_LENGTH = 500


def record_logs(store: RunStore, run: str, corpus: Corpus) -> None:
    summary, provenance = corpus.summary, Provenance.of(corpus)
    with store.editing(run) as record:
        record.fingerprint, record.in_service = provenance.fingerprint, provenance.in_service
        record.rows, record.impressions = summary.rows, summary.traffic.impressions
        record.logs_until, record.drift = datetime.fromisoformat(summary.last_time), provenance.drift
        record.kind, record.why = provenance.scope.kind, provenance.scope.why
    record_earnings(store, summary, provenance.in_service)


def record_earnings(store: RunStore, summary: CorpusSummary, in_service: int | None) -> None:
    """Adds what these logs show to the records of the versions that made them."""
    pushed = {record.version: record for record in store.settle() if record.version}
    editions = {str(edition): str(model) for edition, model in store.registry.editions.items()}
    by_model = defaultdict(list)
    for number, part in summary.versions.items():
        by_model[editions.get(number, number)].append(part)
    for version, record in pushed.items():
        # After a rollback, the recent rows are in part those of the version that was withdrawn.
        made_the_recent_rows = not summary.versions and version == in_service == max(pushed)
        traffic = summary.recent if made_the_recent_rows else together(by_model[str(version)])
        if traffic and traffic.impressions:
            seen = _earned(traffic, attributed=not made_the_recent_rows)
            if (earned := record.earned.updated(seen) if record.earned else seen) != record.earned:
                store.save(record.model_copy(update={"earned": earned}))


def _earned(traffic: Traffic, attributed: bool) -> Earned:
    """The user is the unit, and the interval holds at every look, as an experiment's does."""
    mean, (squares, products, sizes) = traffic.reward_sum / traffic.impressions, traffic.user_squares
    by_user = (squares - 2 * mean * products + mean**2 * sizes) / traffic.impressions**2
    by_user *= traffic.users / max(traffic.users - 1, 1)
    z = multiplier(traffic.users or traffic.impressions)
    return Earned(
        **dict(mean_of(traffic.impressions, traffic.reward_sum, traffic.reward_squares, by_user, z)),
        attributed=attributed,
        impressions=traffic.impressions,
        items_served=traffic.items,
        items_discovered=traffic.discovered,
    )


def record_verdict(
    store: RunStore, run: str, verdict: Verdict, exports: str, run_folder: str, report_folder: str
) -> None:
    training = TrainingLog.read(f"{run_folder}/{TRAINING_LOG}")
    with store.editing(run) as record:
        record.warm_started, record.training_steps = training.warm_started_from is not None, training.steps
        if verdict.evaluation:
            record.estimate = verdict.evaluation.estimate
            record.servable_items = Manifest.read(f"{exports}/scann/{MANIFEST}").items
        if not verdict.blessed:
            record.verdict, record.refused_in_a_row = "refused", verdict.refused_in_a_row
            record.headline, record.reasons = verdict.headline, verdict.reasons
        if report_folder.startswith(inside := f"{store.workdir}/"):
            record.report = f"{report_folder.removeprefix(inside)}/{REPORT}"


def record_end(
    store: RunStore, run: str, corpus: Corpus, version: int | None, seconds: dict[str, float]
) -> None:
    provenance = Provenance.of(corpus)
    with store.editing(run) as record:
        # The next run depends on these two, so they are written again in case the record was lost.
        record.fingerprint, record.in_service = provenance.fingerprint, provenance.in_service
        record.verdict, record.version = "pushed" if version else "refused", version
        record.ended, record.seconds = now(), seconds
    store.supersede_last_run()


@contextlib.contextmanager
def recording(store: RunStore, seconds: dict[str, float]) -> Iterator[None]:
    """For a runner that sees the whole run: adds its times and any error, and rewrites the page."""
    earlier = {record.started for record in store.settle()}

    def finish(error: Exception | None) -> None:
        runs = [record.started.isoformat() for record in store.settle() if record.started not in earlier]
        if runs or error:
            with store.editing(runs[-1] if runs else store.begin()) as record:
                record.seconds = seconds
                if error and record.verdict == "unfinished":
                    record.verdict, record.ended = "failed", now()
                    record.headline = _first_line(error)
                    record.reasons = [record.headline]
        store.write_page()

    try:
        yield
    except Exception as error:
        with contextlib.suppress(Exception):  # The run's own error is the one to show.
            finish(error)
        raise
    finish(None)


def _first_line(error: Exception) -> str:
    kind = (
        ""
        if isinstance(error, InputError | StorageError | TrainingDivergedError)
        else f"{type(error).__name__}: "
    )
    return kind + str(error).strip().partition("\n")[0][:MAX_ERROR_LENGTH]
