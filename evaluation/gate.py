"""Decides whether a model ships: it and its logs must be sound, and it must be good enough."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from ..common.errors import InputError
from ..common.progress import report_progress
from ..models.data.corpus import Corpus
from ..serving.export.candidates import best_allowed, excluded_rows, user_queries
from ..serving.indexes.index import ExactIndex
from ..serving.indexes.tuning import share_as_good
from ..serving.releases.loading import ServedModel
from ..serving.releases.manifest import FLAVOURS
from ..serving.releases.registry import Registry
from .comparison import NONE_IN_SERVICE, compare, uncompared
from .data_checks import OVERRIDE
from .estimation.assessment import Contender
from .holdout import Holdout
from .measure import Measurement, served_policy
from .results import Check, Verdict
from .settings import EvaluationSettings

# Recall is tuned on one sample of users and checked on another.
RECALL_ALLOWANCE = 0.1
RECALL_QUERIES = 256
COLLAPSED_SHARE = 0.95
# In a catalogue of only a few slates, showing everyone the same one can be right.
MIN_SLATES_TO_COLLAPSE = 10


@dataclass(frozen=True)
class Gate:
    corpus: Corpus
    settings: EvaluationSettings
    target_recall: float

    def judge(self, exports: str, serving_folder: str | None, breaks: Sequence[str] = ()) -> Verdict:
        """`exports` holds the candidate's two flavours, and `serving_folder` the pushed versions.

        `breaks` are what the data checks found.
        """
        try:
            models = {flavour: ServedModel.load(f"{exports}/{flavour}") for flavour in FLAVOURS}
            checkpoint = models["scann"].load_checkpoint()
        except InputError as error:
            return _unusable(Check.failed("Loads", "An export does not load.", str(error)))
        if not all(np.isfinite(weights).all() for weights in checkpoint.model.get_weights()):
            return _unusable(Check.failed("Finite", "Some weights are NaN or infinite."))

        report_progress("replaying held-out users", 0.2)
        holdout, notes = Holdout.for_testing(self.corpus, self.settings.max_impressions)
        version, incumbent, absence = _in_service(serving_folder, models["scann"])
        measurement = Measurement(models["scann"], checkpoint, holdout, incumbent)

        report_progress("estimating reward", 0.6)
        if self.corpus.summary.splits["test"].records:
            comparisons = compare(measurement.assessment, self.corpus.summary, version, absence)
        else:
            comparisons = [uncompared("Nothing is held out to compare on.")]
        checks = [
            Check(name="Loads", passed=True, detail="Both exports load."),
            Check(name="Finite", passed=True, detail="Every weight is finite."),
            self._check_data(breaks),
            _check_spread(measurement),
            *(self._check_recall(model, measurement) for model in models.values()),
            *comparisons,
        ]
        blessed = not self.settings.gate or all(check.passed for check in checks)
        return Verdict(
            blessed=blessed, checks=checks, evaluation=measurement.evaluation(notes, models.values())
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

    def _check_recall(self, model: ServedModel, measurement: Measurement) -> Check:
        """Against the trained weights, so it also fails an index of other embeddings than the final ones."""
        checkpoint, holdout = measurement.checkpoint, measurement.holdout
        request = measurement.policy.adapt(holdout.chunks[0].request, holdout.contexts)
        step = -(-len(request.k) // RECALL_QUERIES)
        request = tf.nest.map_structure(lambda values: values[::step], request)
        served, queries = model.module.distribution(*request)["rows"], user_queries(checkpoint, request)
        served = served[:, : model.manifest.serving.candidates]  # The rest did not come from the index.
        vectors, rows = checkpoint.model.policy.vectors, model.module.indexed_rows
        scores = tf.einsum("bd,bmd->bm", queries, tf.gather(vectors, tf.maximum(served, 0)))
        exact, _ = best_allowed(
            ExactIndex(tf.gather(vectors, rows), len(rows.numpy())),
            rows,
            queries,
            excluded_rows(request, checkpoint.lookup),
            tf.fill(request.k.shape, model.manifest.serving.candidates),
        )
        recall = share_as_good(np.where(served >= 0, scores, -np.inf), exact.numpy())
        flavour, needed = model.manifest.flavour, self.target_recall - RECALL_ALLOWANCE
        detail = f"The {flavour} index finds {recall:.1%} of the best items; {needed:.0%} is needed."
        return Check(name="Index recall", passed=recall >= needed, detail=detail)


def _unusable(check: Check) -> Verdict:
    return Verdict(blessed=False, checks=[check], evaluation=None)


def _check_spread(measurement: Measurement) -> Check:
    k, items = measurement.policy.k, measurement.served.manifest.items
    share = np.sort(measurement.replayed.exposure)[-k:].sum()
    detail = f"The {min(k, items)} most served of {items:,} items fill {share:.0%} of all slots."
    if share > COLLAPSED_SHARE and items >= MIN_SLATES_TO_COLLAPSE * k:
        remedy = "The policy has collapsed: lower the learning rates or serving.k_greedy, or raise loss.kl."
        return Check.failed("Not collapsed", detail, remedy)
    return Check(name="Not collapsed", passed=True, detail=detail)


def _in_service(
    serving_folder: str | None, candidate: ServedModel
) -> tuple[int | None, Contender | None, str]:
    """Its version and the model, or else why there is none."""
    registry = Registry(serving_folder or "")
    if not serving_folder or (version := registry.in_service) is None:
        return None, None, NONE_IN_SERVICE
    try:
        served = ServedModel.load(registry.path(version))
        checkpoint = served.load_checkpoint()
    except InputError:
        return None, None, f"Version {version}, in service, does not load, so any sound model replaces it."
    # Otherwise withdrawing good items would keep in service the very model that still recommends them.
    withdrawn = np.delete(candidate.module.item_ids.numpy(), candidate.module.indexed_rows.numpy())
    policy = served_policy(served, candidate.manifest.serving.k).without(withdrawn)
    return version, Contender(checkpoint, policy), ""
