"""The evaluation step: the gate's verdict on the exports, and the report."""

from collections.abc import Sequence

from ..common import storage
from ..evaluation.gate import Gate
from ..evaluation.report.page import render_report
from ..evaluation.results import REPORT, VERDICT, Verdict
from ..models.data.corpus import Corpus
from ..models.training.loop import TrainingLog
from .provenance import Provenance
from .record import record_verdict
from .settings import Settings
from .train import TRAINING_LOG
from .workdir import Workdir


def judge_exports(
    corpus: Corpus,
    exports: str,
    run_folder: str,
    settings: Settings,
    workdir: Workdir | None,
    anomalies: Sequence[str],
    folder: str,
    run: str,
) -> Verdict:
    """Writes the verdict and the report into `folder`, and adds them to the record of the `run`, if any."""
    storage.make_private_folder(folder)  # The report may name users.
    training, provenance = TrainingLog.read(f"{run_folder}/{TRAINING_LOG}"), Provenance.of(corpus)
    with storage.local_copy(corpus.folder) as trajectories:
        gate = Gate(Corpus(trajectories), settings.evaluation, settings.index.recall)
        verdict = gate.judge(exports, workdir.registry.folder if workdir else None, provenance.breaks)
    if not verdict.blessed:
        verdict.refused_in_a_row = 1 + (workdir.runs.refusals() if workdir else 0)
    verdict.write(f"{folder}/{VERDICT}")
    warnings = [*provenance.drift, *provenance.notes, *anomalies]
    report = render_report(verdict.evaluation, corpus.summary, verdict, training, warnings)
    storage.write_bytes(f"{folder}/{REPORT}", report.encode())
    if workdir and run:
        record_verdict(workdir.runs, run, verdict, exports, run_folder, folder)
    return verdict
