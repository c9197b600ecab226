"""Decides whether a model ships: it and its logs must be sound, and it must be good enough."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..common.errors import InputError
from ..common.memory import release_memory
from ..common.progress import report_progress
from ..models.blocks import is_finite
from ..models.data.corpus import Corpus
from ..serving.releases.checksums import local_version
from ..serving.releases.loading import ServedModel, read_checkpoint
from ..serving.releases.registry import Registry
from ..serving.releases.takedowns import Takedowns
from .comparison import NONE_IN_SERVICE, compare, unjudged
from .data_checks import OVERRIDE
from .estimation.scoring import Scorer
from .holdout import Holdout
from .measure import Answers, Measurement, served_policy
from .recall import Retrieved, check_recall
from .replay import replay
from .results import Check, Verdict
from .settings import EvaluationSettings

COLLAPSED_SHARE = 0.95
# In a catalogue of only a few slates, showing everyone the same one can be right.
MIN_SLATES_TO_COLLAPSE = 10
TAINTED = "The model in service learned from rows that were removed, so it is no rival."


@dataclass(frozen=True)
class Gate:
    corpus: Corpus
    settings: EvaluationSettings
    target_recall: float

    def judge(self, exports: str, serving_folder: str | None, breaks: Sequence[str] = ()) -> Verdict:
        """`exports` holds the candidate's two flavours, and `serving_folder` the pushed versions.

        `breaks` are what the data checks found.
        """
        report_progress("replaying held-out users", 0.2)
        holdout, notes = Holdout.for_testing(self.corpus, self.settings.max_impressions)
        taken_down = Takedowns.of(serving_folder).items if serving_folder else set()
        try:
            with local_version(f"{exports}/scann") as folder:
                # One export or checkpoint is in memory at a time.
                served = ServedModel.load(f"{exports}/portable")
                portable, twin = Retrieved.by(served, holdout), served.twin_in(folder)
                left_out = np.delete(served.module.item_ids.numpy(), portable.indexed_rows)
                withdrawn = taken_down.union(item.decode() for item in left_out)
                del served
                release_memory()
                version, incumbent, absence = None, None, TAINTED
                if not self.corpus.summary.scope.forgets:
                    k = portable.manifest.serving.k
                    version, incumbent, absence = _in_service(serving_folder, k, withdrawn, holdout)
                release_memory()
                served = twin or ServedModel.load(folder)
                answers, scann = Answers.by(served, holdout, taken_down), Retrieved.by(served, holdout)
                del served, twin
                release_memory()
                checkpoint = read_checkpoint(folder)
        except InputError as error:
            return _unusable(Check.failed("Loads", "An export does not load.", str(error)))
        if not all(map(is_finite, checkpoint.model.weights)):
            return _unusable(Check.failed("Finite", "Some weights are NaN or infinite."))

        report_progress("estimating reward", 0.6)
        measurement = Measurement(answers, checkpoint, holdout, incumbent)
        if self.corpus.summary.splits["test"].records:
            comparisons = compare(measurement.assessment, self.corpus.summary, version, absence)
        else:
            comparisons = [unjudged("Nothing is held out to compare on.")]
        checks = [
            Check(name="Loads", passed=True, detail="Both exports load."),
            Check(name="Finite", passed=True, detail="Every weight is finite."),
            self._check_data(breaks),
            _check_spread(answers),
            *check_recall([portable, scann], checkpoint, self.target_recall),
            *comparisons,
        ]
        blessed = not self.settings.gate or not any(check.refuses for check in checks)
        return Verdict(
            blessed=blessed, checks=checks, evaluation=measurement.evaluation(notes, [portable.manifest])
        )

    def _check_data(self, breaks: Sequence[str]) -> Check:
        if not breaks:
            return Check(
                name="Sound logs", passed=True, detail="Rewards, copies and id formats show no break."
            )
        if self.settings.data_checks:
            return Check.failed("Sound logs", *breaks, OVERRIDE)
        detail = " ".join([*breaks, "The data checks are off, so later runs take this as meant."])
        return Check(name="Sound logs", passed=True, detail=detail)


def _unusable(check: Check) -> Verdict:
    return Verdict(blessed=False, checks=[check], evaluation=None)


def _check_spread(answers: Answers) -> Check:
    k, items, share = answers.manifest.serving.k, answers.manifest.items, answers.spread.top_share
    detail = f"The {min(k, items)} most served of {items:,} items fill {share:.0%} of all slots."
    if share > COLLAPSED_SHARE and items >= MIN_SLATES_TO_COLLAPSE * k:
        remedy = "The policy has collapsed: lower the learning rates or serving.k_greedy, or raise loss.kl."
        return Check.failed("Not collapsed", detail, remedy)
    return Check(name="Not collapsed", passed=True, detail=detail)


def _in_service(
    serving_folder: str | None, k: int, withdrawn: set[str], holdout: Holdout
) -> tuple[int | None, Scorer | None, str]:
    """Its version and the model, or else why there is none."""
    registry = Registry(serving_folder or "")
    if not serving_folder or (version := registry.in_service) is None:
        return None, None, NONE_IN_SERVICE
    try:
        with local_version(registry.path(registry.latest_edition(version))) as folder:
            served = ServedModel.load(folder)
            if withdrawn.issuperset(served.indexed_items):
                return None, None, f"Version {version}, in service, has no item left to serve."
            # Otherwise withdrawing good items would keep in service the very model that still serves them.
            replayed = replay(served_policy(served, k, withdrawn), holdout)
            del served
            release_memory()
            checkpoint = read_checkpoint(folder)
    except InputError:
        return None, None, f"Version {version}, in service, does not load, so any sound model replaces it."
    return version, Scorer(checkpoint, replayed, holdout), ""
