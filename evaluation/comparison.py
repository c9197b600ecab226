"""The gate's checks of quality: against chance, the policy that made the logs, and the model in service."""

import numpy as np

from ..models.data.corpus import CorpusSummary
from .assessment import Assessment
from .jackknife import margin, ratio, with_interval
from .off_policy import MIN_USERS
from .ranking import discounted_gain, recency_weights
from .results import Check
from .scoring import Scorer

# Half of the loss that must be stopped, so that noise misjudges neither such a model nor a sound one.
TOLERANCE = 0.05
CONFIDENCE = 0.9
CHANCE = 0.5


def compare(assessment: Assessment, data: CorpusSummary, version: int | None) -> list[Check]:
    """`version` is of the assessment's model in service."""
    if (users := assessment.holdout.users[-1] + 1) < MIN_USERS:
        detail = f"Only {users} users are held out, and it takes {MIN_USERS} to tell models apart."
        return [Check(name="Not worse", passed=True, detail=detail)]
    checks = [_ranks_rewards(assessment)] if data.reward_variation else []
    # Logs of clicks alone give every policy the same reward, and an uncorrected model aims at agreement.
    if assessment.checkpoint.card.loss.correction == "none" or not data.reward_variation:
        scores = [_agreement(assessment, scorer, data.half_life_hours) for scorer in assessment.scorers]
        measure = f"Reward-weighted NDCG@{assessment.scorers[0].k}"
    else:
        scores, measure = [value.replicates for value in assessment.values], "Estimated reward per slot"
        checks.append(_against_logs(assessment, measure))
    if version is not None:
        checks.append(_against("Not worse", measure, scores[0], scores[1], f"version {version} in service"))
    return checks


def _ranks_rewards(assessment: Assessment) -> Check:
    found = assessment.concordance(assessment.scorers[0])
    passed = found[0] + margin(found) >= CHANCE * (1 - TOLERANCE)
    detail = f"A rewarded item outscores an ignored one {found[0]:.0%} of the time, where chance gives 50%."
    if not passed:
        detail += " The model has its ranking backwards: check the rewards that it was trained on."
    return Check(name="Ranks the rewards", passed=passed, detail=detail)


def _against_logs(assessment: Assessment, measure: str) -> Check:
    candidate, *in_service = assessment.values
    check = _against(
        "Matches the logs", measure, candidate.replicates, assessment.logged, "the logs' own policy"
    )
    if check.passed:
        return check
    if in_service and not _is_worse(candidate.replicates, in_service[0].replicates):
        # As when all the items have aged. Refusing would keep a model that is no better, and staler.
        return check.model_copy(
            update={"passed": True, "detail": f"{check.detail} The model in service is no better."}
        )
    if candidate.evidence < 1 - 2 * TOLERANCE:
        check.detail += f" The logs show nothing like {1 - candidate.evidence:.0%} of its slots."
    return check


def _against(name: str, measure: str, new: np.ndarray, old: np.ndarray, rival: str) -> Check:
    detail = (
        f"{measure} is {new[0]:.4g}, against {old[0]:.4g} for {rival}: "
        f"a change of {with_interval(new - old)}."
    )
    is_worse = _is_worse(new, old)
    return Check(name=name, passed=not is_worse, detail=detail + " That is significantly worse." * is_worse)


def _is_worse(new: np.ndarray, old: np.ndarray) -> bool:
    return bool(new[0] - old[0] + margin(new - old, CONFIDENCE) < -TOLERANCE * abs(old[0]))


def _agreement(assessment: Assessment, scorer: Scorer, half_life_hours: float | None) -> np.ndarray:
    holdout, sums = assessment.holdout, assessment.estimator.folds.sums
    weights = holdout.rewards * recency_weights(holdout.times, half_life_hours)
    return ratio(sums(discounted_gain(scorer.replayed.rank, scorer.k) * weights), sums(np.abs(weights)))
