"""Decides whether a model ships: it must be sound, and not significantly worse than the one in service."""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from ..common.errors import InputError
from ..common.progress import report_progress
from ..models.data.corpus import Corpus, CorpusSummary
from ..serving.export.candidates import best_allowed, excluded_rows, user_queries
from ..serving.indexes.index import ExactIndex
from ..serving.indexes.tuning import share_as_good
from ..serving.releases.base_path import list_versions
from ..serving.releases.loading import ServedModel
from ..serving.releases.manifest import FLAVOURS
from .estimators import Ratio
from .holdout import Holdout
from .measure import Measurement, served_policy
from .off_policy import MIN_USERS, doubly_robust
from .ranking import discounted_gain, recency_weights
from .replay import Replay, replay
from .results import Check, Estimate, Verdict
from .settings import EvaluationSettings

# Recall is tuned on one sample of users and checked on another.
RECALL_ALLOWANCE = 0.1
RECALL_QUERIES = 256
# Two equal policies can differ by rounding, in every bootstrap sample alike.
ROUNDING_SHARE = 1e-6
COLLAPSED_SHARE = 0.95
# In a catalogue of only a few slates, showing everyone the same one can be right.
MIN_SLATES_TO_COLLAPSE = 10


@dataclass(frozen=True)
class Gate:
    corpus: Corpus
    settings: EvaluationSettings
    target_recall: float

    def judge(self, exports: str, serving_folder: str | None) -> Verdict:
        """`exports` holds the candidate's two flavours, and `serving_folder` the pushed versions."""
        try:
            models = {flavour: ServedModel.load(f"{exports}/{flavour}") for flavour in FLAVOURS}
            checkpoint = models["scann"].load_checkpoint()
        except InputError as error:
            return _unusable(Check(name="Loads", passed=False, detail=str(error)))
        if not all(np.isfinite(weights).all() for weights in checkpoint.model.get_weights()):
            return _unusable(Check(name="Finite", passed=False, detail="Some weights are NaN or infinite."))

        report_progress("replaying held-out users", 0.2)
        holdout, notes = Holdout.for_testing(self.corpus, self.settings.max_impressions)
        is_held_out = self.corpus.summary.splits["test"].records > 0
        measurement = Measurement(models["scann"], checkpoint, holdout)

        report_progress("estimating reward", 0.6)
        checks = [
            Check(name="Loads", passed=True, detail="Both exports load."),
            Check(name="Finite", passed=True, detail="Every weight is finite."),
            _check_spread(measurement),
            *(self._check_recall(model, measurement) for model in models.values()),
            _compare(measurement, serving_folder, is_held_out, self.corpus.summary),
        ]
        blessed = not self.settings.gate or all(check.passed for check in checks)
        return Verdict(
            blessed=blessed, checks=checks, evaluation=measurement.evaluation(notes, models.values())
        )

    def _check_recall(self, model: ServedModel, measurement: Measurement) -> Check:
        """Against the trained weights, so it also fails an index of other embeddings than the final ones."""
        checkpoint, holdout = measurement.checkpoint, measurement.holdout
        request = measurement.policy.adapt(holdout.chunks[0].request, holdout.contexts)
        step = -(-len(request.k) // RECALL_QUERIES)
        request = tf.nest.map_structure(lambda values: values[::step], request)
        served, queries = model.module.distribution(*request)["rows"], user_queries(checkpoint, request)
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
    collapsed = share > COLLAPSED_SHARE and items >= MIN_SLATES_TO_COLLAPSE * k
    detail = f"The {min(k, items)} most served of {items:,} items fill {share:.0%} of all slots."
    if collapsed:
        detail += " The policy has collapsed: lower the learning rates or serving.k_greedy, or raise loss.kl."
    return Check(name="Not collapsed", passed=not collapsed, detail=detail)


def _compare(
    candidate: Measurement, serving_folder: str | None, is_held_out: bool, data: CorpusSummary
) -> Check:
    def passes(detail: str) -> Check:
        return Check(name="Not worse", passed=True, detail=detail)

    base_path = f"{serving_folder}/scann"
    versions = list_versions(base_path) if serving_folder else []
    if not versions:
        return passes("No model is in service.")
    if not is_held_out:
        return passes("Nothing is held out to compare on.")
    try:
        incumbent = ServedModel.load(base_path)
    except InputError:
        return passes(f"Version {versions[-1]}, in service, does not load, so any sound model replaces it.")

    holdout, k = candidate.holdout, candidate.policy.k
    # Logs of clicks alone give every policy the same reward, and an uncorrected model aims at agreement.
    by_reward = candidate.checkpoint.card.loss.correction != "none" and data.reward_variation > 0

    def score(replayed: Replay) -> Ratio:
        if by_reward:
            return doubly_robust(replayed, holdout, candidate.behaviour)
        weights = holdout.rewards * recency_weights(holdout.times, data.half_life_hours)
        return Ratio.by_user(holdout.users, discounted_gain(replayed.rank, k) * weights, np.abs(weights))

    # Otherwise withdrawing good items would keep in service the very model that still recommends them.
    withdrawn = np.delete(candidate.policy.item_ids, candidate.served.module.indexed_rows.numpy())
    new = score(candidate.replayed)
    old = score(replay(served_policy(incumbent, k).without(withdrawn), holdout))
    change = Estimate.of(new.value - old.value, new.resampled() - old.resampled())
    rounding = ROUNDING_SHARE * (np.abs(holdout.rewards).mean() if by_reward else 1)
    is_worse = change.high < -rounding and holdout.users[-1] + 1 >= MIN_USERS
    detail = (
        f"{'Estimated reward per slot' if by_reward else f'Reward-weighted NDCG@{k}'} is {new.value:.4g}, "
        f"against {old.value:.4g} for version {versions[-1]} in service: a change of {change}."
    )
    if is_worse:
        detail += " That is significantly worse."
    elif holdout.users[-1] + 1 < MIN_USERS:
        detail += " Too few users are held out to tell them apart."
    return Check(name="Not worse", passed=not is_worse, detail=detail)
