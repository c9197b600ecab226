"""The gate's checks of quality: against chance, the policy that made the logs, and the model in service."""

from typing import NamedTuple

import numpy as np

from ..models.data.corpus import CorpusSummary
from .estimation.assessment import Assessment
from .estimation.estimators import effective_sample_size
from .estimation.jackknife import margin, ratio, with_interval
from .estimation.off_policy import MIN_USERS
from .estimation.scoring import Scorer
from .ranking import discounted_gain, recency_weights
from .results import Check

# A model is refused if it probably loses more than the first share, or its interval allows the second.
PROBABLE_LOSS, POSSIBLE_LOSS = 0.05, 0.2
PROBABLY = 0.9
# So few rewards can vouch for no model, and no loss need be ruled out. That allowance fades as they grow.
THIN_REWARDS = 120
CHANCE = 0.5
NOT_WORSE, NONE_IN_SERVICE = "Not worse", "No model is in service."


def compare(
    assessment: Assessment, data: CorpusSummary, version: int | None, absence: str = NONE_IN_SERVICE
) -> list[Check]:
    """`version` is of the assessment's model in service. If there is none, `absence` says why."""
    if (users := assessment.holdout.users[-1] + 1) < MIN_USERS:
        return [
            uncompared(f"Only {users} users are held out, and it takes {MIN_USERS} to tell models apart.")
        ]
    checks = _checks(assessment, data, version)
    return [*checks, uncompared(absence)] if version is None else checks


def uncompared(why: str) -> Check:
    """Stands for the comparison with the model in service, where none can be made."""
    return Check(name=NOT_WORSE, passed=True, detail=why)


def _checks(assessment: Assessment, data: CorpusSummary, version: int | None) -> list[Check]:
    # A model may give up reward now for more later.
    ahead = assessment.looking_ahead()
    assessment, quantity = (
        (ahead, "reward per slot, now and later,") if ahead else (assessment, "reward per slot")
    )
    checks = [] if data.is_clicks_alone else [_ranks_rewards(assessment)]
    in_service = f"version {version} in service"
    # Logs of clicks alone give every policy the same reward, and an uncorrected model aims at agreement.
    if assessment.checkpoint.card.loss.correction == "none" or data.is_clicks_alone:
        if version is not None:
            new, old = (_agreement(assessment, scorer, data.half_life_hours) for scorer in assessment.scorers)
            measure = Measure(f"Reward-weighted NDCG@{assessment.scorers[0].k}")
            checks.append(measure.check(NOT_WORSE, new, old, in_service))
        return checks

    sizes, (candidate, *others) = np.abs(assessment.holdout.rewards), assessment.values
    thinness = THIN_REWARDS / max(effective_sample_size(sizes), 1)
    possible_loss = POSSIBLE_LOSS + thinness**2 if thinness < 1 else np.inf
    measure = Measure(f"Estimated {quantity}", sizes.mean(), possible_loss)
    # Hidden knowledge in the logs flatters two models alike, but not the logs' own reward.
    flattery = candidate.below["confounding"]
    logs = measure.check(
        "Matches the logs", candidate.replicates, assessment.logged, "the logs' own policy", flattery
    )
    served = [measure.check(NOT_WORSE, candidate.replicates, old.replicates, in_service) for old in others]
    if not logs.passed and served and served[0].passed:
        # As when all the items have aged. Refusing would keep a model that is no better, and staler.
        logs.passed, logs.detail = (
            True,
            f"{logs.detail} This is waived, as the model in service is no better.",
        )
    elif not logs.passed and candidate.evidence < 1 - PROBABLE_LOSS:
        logs.detail += f" The logs show nothing like {1 - candidate.evidence:.0%} of its slots."
    return [*checks, logs, *served]


class Measure(NamedTuple):
    name: str
    least_scale: float = 0.0
    """A loss is a share of the rival's score, or of this if it is more: gains and costs can cancel."""
    possible_loss: float = np.inf

    def check(self, name: str, new: np.ndarray, old: np.ndarray, rival: str, flattery: float = 0.0) -> Check:
        change, scale = with_interval(new - old), max(abs(old[0]), self.least_scale)
        detail = f"{self.name} is {new[0]:.4g}, against {old[0]:.4g} for {rival}: a change of {change}."
        if change.value + margin(new - old, PROBABLY) < -PROBABLE_LOSS * scale:
            return Check.failed(name, f"The model is significantly worse than {rival}.", detail)
        if scale and (worst := flattery - change.low) > self.possible_loss * scale:
            doubt = (
                f"The held-out rows cannot rule out a loss of {min(worst / scale, 1):.0%} against {rival}."
            )
            return Check.failed(name, doubt, "More logs, or a larger split.holdout, would tell.", detail)
        return Check(name=name, passed=True, detail=detail)


def _ranks_rewards(assessment: Assessment) -> Check:
    name, found = "Ranks the rewards", assessment.concordance(assessment.scorers[0])
    detail = f"A rewarded item outscores an ignored one {found[0]:.0%} of the time, where chance gives 50%."
    if found[0] + margin(found) >= CHANCE:
        return Check(name=name, passed=True, detail=detail)
    remedy = "Check the rewards that it was trained on."
    return Check.failed(name, "The model has its ranking backwards.", detail, remedy)


def _agreement(assessment: Assessment, scorer: Scorer, half_life_hours: float | None) -> np.ndarray:
    holdout, sums = assessment.holdout, assessment.estimator.folds.sums
    weights = holdout.rewards * recency_weights(holdout.times, half_life_hours)
    return ratio(sums(discounted_gain(scorer.replayed.rank, scorer.k) * weights), sums(np.abs(weights)))
