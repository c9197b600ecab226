"""What is behind the headline: who gains, what the logs say of position and age, and what is unsure."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..results import Evidence, Segment
from .assessment import Assessment
from .features import AGE
from .jackknife import margin, with_interval
from .off_policy import MIN_USERS

MILLISECONDS_AN_HOUR = 3.6e6
NEW_USER_EVENTS, HEAVY_QUANTILE = 3, 0.75
CONTEXT_COLUMNS, CONTEXT_VALUES = 3, 5
# A doubt that makes less of the interval than this is not worth acting on.
MIN_DOUBT = 0.15
ADVICE = {
    "noise": "Hold out more users: add logs, or raise split.holdout.",
    "confounding": "Log each impression's propensity, and name its column with columns.propensity.",
    "overlap": "Serve this model to a few users, and evaluate it on their logs.",
}


def gather_evidence(assessment: Assessment) -> Evidence:
    features, (candidate, *in_service) = assessment.features, assessment.values
    attention, half_life = {}, None
    if gains := assessment.estimator.models.get(1):
        if features.positions[0] >= 0:
            attention = dict(
                zip(features.positions.tolist(), features.attention(gains.weights[:, 0]), strict=True)
            )
        if gains.weights[AGE, 0] + margin(gains.weights[AGE]) < 0:
            half_life = np.log(2) * features.age_unit / -gains.weights[AGE, 0] / MILLISECONDS_AN_HOUR
    return Evidence(
        share=candidate.evidence,
        advice=_advice(assessment),
        logged=with_interval(assessment.logged),
        in_service=in_service[0].estimate if in_service else None,
        segments=[
            Segment(
                name=name,
                impressions=rows.sum(),
                logged=assessment.estimator.folds.mean(assessment.holdout.rewards, rows & features.in_slots)[
                    0
                ],
                estimate=assessment.estimator.value(assessment.slots[0], rows).estimate,
            )
            for name, rows in _segments(assessment)
            if len(
                np.unique(
                    assessment.holdout.users[assessment.slots[0].anchors[rows[assessment.slots[0].anchors]]]
                )
            )
            >= MIN_USERS
        ],
        attention=attention,
        half_life_hours=half_life,
    )


def _advice(assessment: Assessment) -> list[str]:
    below = assessment.values[0].below
    doubts = {"noise": below["noise"], "confounding": 0.0, "overlap": below["gap"]}
    # With propensities in hand, what is left of the confounding is for want of impressions to weight.
    doubts["overlap" if assessment.holdout.logged_behaviour.all() else "confounding"] += below["confounding"]
    ranked = sorted(doubts, key=doubts.__getitem__, reverse=True)
    return [ADVICE[name] for name in ranked if doubts[name] >= MIN_DOUBT * sum(doubts.values()) > 0]


def _segments(assessment: Assessment) -> Iterator[tuple[str, np.ndarray]]:
    holdout = assessment.holdout
    events = holdout.reactions
    heavy = max(int(np.quantile(events, HEAVY_QUANTILE)), NEW_USER_EVENTS)
    yield f"New users: under {NEW_USER_EVENTS} rewarded events", events < NEW_USER_EVENTS
    yield f"Heavy users: {heavy} or more", events >= heavy
    for name, values in zip(holdout.contexts[:CONTEXT_COLUMNS], holdout.column("contexts").T, strict=False):
        for value in pd.Series(values).value_counts().index[:CONTEXT_VALUES]:
            yield f"{name}: {value.decode() or '(empty)'}", values == value
