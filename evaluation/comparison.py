"""The gate's checks of quality: against chance, the policy that made the logs, and the model in service."""

from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from ..models.data.corpus import CorpusSummary
from .estimation.assessment import Assessment
from .estimation.estimators import effective_sample_size
from .estimation.jackknife import margin, ratio, standard_error, with_interval
from .estimation.off_policy import MIN_EVIDENCE, MIN_USERS, doubts_of
from .estimation.scoring import Scorer
from .ranking import discounted_gain, recency_weights
from .report.tables import number
from .results import Check

PROBABLE_LOSS, PROBABLY = 0.05, 0.9
# Estimates flatter a faulty model, so an expected loss weighs this many times as much as an expected gain.
LOSS_AVERSION = 3.0
# What is kept goes stale, and a refusal makes the next one likelier. So a sure loss of 5% is a toss-up.
COST_OF_KEEPING = LOSS_AVERSION * PROBABLE_LOSS
# So few rewards can vouch for no model, so doubt is no reason to refuse one. That fades as they grow.
THIN_REWARDS = 120
CHANCE = 0.5
NOT_WORSE, NONE_IN_SERVICE = "Not worse", "No model is in service."


def compare(
    assessment: Assessment, data: CorpusSummary, version: int | None, absence: str = NONE_IN_SERVICE
) -> list[Check]:
    """`version` is of the assessment's model in service. If there is none, `absence` says why."""
    if (users := assessment.holdout.users[-1] + 1) < MIN_USERS:
        return [unjudged(f"Only {users} users are held out, and it takes {MIN_USERS} to tell models apart.")]
    checks = _checks(assessment, data, f"version {version} in service")
    return [*checks, unjudged(absence)] if version is None else checks


def unjudged(why: str, name: str = NOT_WORSE) -> Check:
    return Check(name=name, passed=False, judged=False, detail=why)


def _checks(assessment: Assessment, data: CorpusSummary, in_service: str) -> list[Check]:
    # A model may give up reward now for more later.
    doubts, ahead = doubts_of(assessment), assessment.looking_ahead
    assessment, quantity = ahead or assessment, "reward per slot" + ", now and later," * bool(ahead)
    checks = [] if data.is_clicks_alone else [_ranks_rewards(assessment)]
    # Logs of clicks alone give every policy the same reward, and an uncorrected model aims at agreement.
    if assessment.checkpoint.card.loss.correction == "none" or data.is_clicks_alone:
        new, *olds = (_agreement(assessment, scorer, data.half_life_hours) for scorer in assessment.scorers)
        measure = Measure(f"Reward-weighted NDCG@{assessment.scorers[0].k}")
        return checks + [measure.check(NOT_WORSE, new, old, in_service) for old in olds]

    sizes, (candidate, *others) = np.abs(assessment.holdout.rewards), assessment.values
    thinness = THIN_REWARDS / max(effective_sample_size(sizes), 1)
    measure = Measure(f"Estimated {quantity}", sizes.mean(), COST_OF_KEEPING + thinness**4)
    # Hidden knowledge in the logs flatters two models alike, but not the logs' own reward.
    flattery = candidate.below["confounding"]
    logs = measure.check(
        "Matches the logs", candidate.replicates, assessment.logged, "the logs' own policy", flattery
    )
    served = [measure.check(NOT_WORSE, candidate.replicates, old.replicates, in_service) for old in others]
    if served and (unseen := assessment.slots[0].new_share) > 1 - MIN_EVIDENCE:
        # A stale model's logs show nothing like a fresh one's slates, so each refusal would cause the next.
        served = [unjudged(f"{unseen:.0%} of its slots go to items that are newer than the logs.")]
    if not logs.passed and served and not served[0].refuses:
        # As when all the items have aged. Refusing would keep a model that is no better, and staler.
        logs = unjudged(f"This is waived, as {in_service} is no better. {logs.detail}", logs.name)
    elif not logs.passed and candidate.evidence < 1 - PROBABLE_LOSS:
        logs.detail += f" The logs show nothing like {1 - candidate.evidence:.0%} of its slots."
    if not doubts:
        return [*checks, logs, *served]
    # An estimate that the logs cannot support may refuse a model, but only other evidence can vouch for one.
    why = f"These logs cannot support an estimate. {doubts[0]}"
    checks.append(_predicts(assessment, in_service, needs_proof=thinness < 1))
    return checks + [each if each.refuses else unjudged(why, each.name) for each in (logs, *served)]


class Measure(NamedTuple):
    name: str
    least_scale: float = 0.0
    """A loss is a share of the rival's score, or of this if it is more: gains and costs can cancel."""
    cost_of_keeping: float = np.inf

    def check(self, name: str, new: np.ndarray, old: np.ndarray, rival: str, flattery: float = 0.0) -> Check:
        change, scale = with_interval(new - old), max(abs(old[0]), self.least_scale)
        ours, theirs = number(new[0], 4), number(old[0], 4)
        detail = f"{self.name} is {ours}, against {theirs} for {rival}: a change of {change}."
        if change.value + margin(new - old, PROBABLY) < -PROBABLE_LOSS * scale:
            return Check.failed(name, f"The model is significantly worse than {rival}.", detail)
        mean, error = change.value - flattery, standard_error(new - old) + 1e-12
        loss = error * norm.pdf(mean / error) - mean * norm.cdf(-mean / error)
        if scale and LOSS_AVERSION * loss > mean + loss + self.cost_of_keeping * scale:
            shares = f"a loss of {loss / scale:.0%} for a gain of {(mean + loss) / scale:.0%}"
            risk = f"Against {rival}, the model risks {shares}."
            return Check.failed(name, risk, "More logs, or a larger split.holdout, would tell.", detail)
        return Check(name=name, passed=True, detail=detail)


def _ranks_rewards(assessment: Assessment) -> Check:
    name, found = "Ranks the rewards", assessment.concordance(assessment.scorers[0])
    detail = f"A rewarded item outscores an ignored one {found[0]:.0%} of the time, where chance gives 50%."
    if found[0] + margin(found) >= CHANCE:
        return Check(name=name, passed=True, detail=detail)
    remedy = "Check the rewards that it was trained on."
    return Check.failed(name, "The model has its ranking backwards.", detail, remedy)


def _predicts(assessment: Assessment, in_service: str, needs_proof: bool) -> Check:
    """Evidence that needs no overlap. It must match the model in service, or with none beat chance."""
    name = "Predicts the newest rows"
    new, *olds = (assessment.concordance(scorer, favours_newest=True) for scorer in assessment.scorers)
    old, rival = (olds[0], in_service) if olds else (np.full(len(new), CHANCE), "chance")
    lead, doubt = new[0] - old[0], margin(new - old, PROBABLY)
    detail = f"It ranks {new[0]:.1%} of the pairs of impressions rightly, and {rival} {old[0]:.1%}."
    if olds and lead + doubt < -COST_OF_KEEPING * abs(old[0] - CHANCE):
        return Check.failed(name, f"The model predicts the newest rows worse than {rival}.", detail)
    if olds or lead > doubt:
        return Check(name=name, passed=True, detail=detail)
    headline = "Nothing in these logs shows that the model has learned."
    return Check.failed(name, headline, "Add logs.", detail) if needs_proof else unjudged(detail, name)


def _agreement(assessment: Assessment, scorer: Scorer, half_life_hours: float | None) -> np.ndarray:
    holdout, sums = assessment.holdout, assessment.estimator.folds.sums
    weights = holdout.rewards * recency_weights(holdout.times, half_life_hours)
    return ratio(sums(discounted_gain(scorer.replayed.rank, scorer.k) * weights), sums(np.abs(weights)))
