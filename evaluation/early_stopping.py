"""Scores the model between epochs, on the `eval` split."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..models.blocks import is_finite
from ..models.checkpoint import Checkpoint
from ..models.data.batches import MAX_VALIDATION_IMPRESSIONS
from ..models.data.corpus import Corpus
from ..models.training.held_out import HeldOutFit, Progress
from ..models.training.loop import Validator
from ..serving.export.module import SlateModule
from ..serving.indexes.partitioned_index import build_portable_index
from ..serving.indexes.tuning import TUNING_QUERIES, GroundTruth
from ..serving.settings import IndexSettings, ServingSettings
from .estimation.behaviour import LearnedBehaviour, best_known_behaviour
from .estimation.estimators import self_normalised_ips
from .estimation.jackknife import Folds, ratio
from .holdout import Holdout, sample_queries
from .ranking import discounted_gain
from .replay import NOT_RETRIEVED, SlatePolicy, replay

# From here on, building an index after each epoch is quicker than searching without one.
MIN_ITEMS_TO_INDEX = 100_000

CurrentPolicy = Callable[[], SlatePolicy]


def make_validator(
    checkpoint: Checkpoint, corpus: Corpus, serving: ServingSettings, held_out: HeldOutFit | None = None
) -> Validator | None:
    """None if no reward is held out. `held_out` is the training's, if it has a critic."""
    # The critic says what an item earns once shown, so copying the old recommender gains it nothing.
    if held_out:
        return held_out
    holdout = Holdout.read(corpus, "eval", MAX_VALIDATION_IMPRESSIONS)
    if holdout is None or not holdout.rewards.any():
        return None
    returns = checkpoint.card.return_scale(corpus.summary)(holdout.returns.astype("f4"))
    holdout = replace(holdout, returns=returns.numpy().astype(np.float64))
    policy = _current_policy(checkpoint, corpus, serving)
    if checkpoint.card.loss.correction == "none":
        return AgreementValidator(policy, holdout)
    return OffPolicyValidator(policy, holdout, LearnedBehaviour(checkpoint, holdout))


def _current_policy(checkpoint: Checkpoint, corpus: Corpus, serving: ServingSettings) -> CurrentPolicy:
    items, contexts = len(checkpoint.vocabulary.items), list(corpus.vocabulary.contexts)

    def policy_of(module: SlateModule) -> SlatePolicy:
        return SlatePolicy.of_module(module, contexts, serving.k, serving.allow_repeats)

    def indexed() -> SlatePolicy:
        if not is_finite(checkpoint.model.policy.vectors):
            return exact
        vectors = checkpoint.vectors_at(np.arange(items))
        truth = GroundTruth(vectors, sample_queries(checkpoint, corpus)[:TUNING_QUERIES], serving.candidates)
        index, _ = build_portable_index(truth, IndexSettings())
        return policy_of(SlateModule(checkpoint, index, range(items), serving))

    exact = policy_of(SlateModule.exact(checkpoint, serving))
    return indexed if items >= MIN_ITEMS_TO_INDEX else lambda: exact


class AgreementValidator:
    """Without correction the aim is to predict the logs, so the score is return-weighted NDCG."""

    def __init__(self, policy: CurrentPolicy, holdout: Holdout) -> None:
        self._policy, self._holdout, self._best = policy, holdout, -np.inf

    def judge(self) -> tuple[float, Progress]:
        returns = self._holdout.returns
        gain = discounted_gain(replay(self._policy(), self._holdout).rank, NOT_RETRIEVED)
        score = float(gain @ returns / (np.abs(returns).sum() or 1))
        is_best, self._best = score > self._best, max(score, self._best)
        return score, "better" if is_best else "worse"


class OffPolicyValidator:
    """With correction, agreeing with the logs is what the model is meant to stop doing.

    The score is the self-normalised estimate of the return of a softened slate, which draws the
    candidate of rank r in proportion to 1/(r + K/2). It follows the real slate's value, and many more
    held-out impressions bear on it.
    """

    def __init__(self, policy: CurrentPolicy, holdout: Holdout, learned: LearnedBehaviour) -> None:
        self._policy, self._holdout, self._learned = policy, holdout, learned
        self._best_target: np.ndarray | None = None

    def judge(self) -> tuple[float, Progress]:
        holdout, policy = self._holdout, self._policy()
        rank = replay(policy, holdout).rank
        # On a catalogue little larger than the slate, K would flatten the weights until no ranking mattered.
        offset = min(policy.k / 2, len(policy.item_ids) / 10)
        target = np.where(rank == NOT_RETRIEVED, 0.0, 1 / (rank + offset))
        behaviour = holdout.logged_behaviour
        if not behaviour.all():
            behaviour = best_known_behaviour(holdout, self._learned.read().of_logged)

        def estimate(target: np.ndarray) -> float:
            return float(
                self_normalised_ips(Folds(holdout.users), ratio(target, behaviour), holdout.returns)[0]
            )

        # β is learning too, so the best epoch so far is scored again with the same β as this one.
        is_best = self._best_target is None or estimate(target) > estimate(self._best_target)
        if is_best:
            self._best_target = target
        return estimate(target), "better" if is_best else "worse"
