"""From each arm's sums to the verdict on an experiment. docs/experiments.md defines each field."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone
from typing import Any

import numpy as np
from pydantic import BaseModel

from ..intervals import Headline
from ..report.tables import markdown_table, number
from .statistics import REWARD, SLOTS, USERS, VISITS, Lift, is_mismatched, lifts, users_needed

METRICS = {
    "Reward per user": (REWARD, USERS),
    "Reward per slot": (REWARD, SLOTS),
    "Visits per user": (VISITS, USERS),
}
# With fewer in an arm, a mean is too far from normal for its interval to hold.
MIN_USERS = 100
# A few users always cross over, as when they sign in.
MAX_CROSSED_SHARE = 0.001


@dataclass
class Sums:
    moments: dict[str, np.ndarray] = field(default_factory=dict)
    crossed: int = 0
    """The users who were in several arms, and are left out."""
    first_ms: int = 2**62
    last_ms: int = 0


class Figure(BaseModel):
    value: float
    lift: Lift | None
    """None for the control."""


class Arm(BaseModel):
    users: int
    impressions: int
    lift: Lift | None
    metrics: dict[str, Figure]
    days_left: float | None = None
    estimate: Headline | None = None


class Comparison(BaseModel):
    """What `compare` found. A notebook shows it as a page, and `print` as text."""

    verdict: str
    winner: str | None
    refusals: list[str]
    control: str
    arms: dict[str, Arm]
    users_in_several_arms: int
    since: datetime
    until: datetime
    detect: float

    @classmethod
    def of(
        cls,
        sums: Sums,
        parts: Mapping[str, Sums],
        control: str,
        split: Mapping[str, float] | None,
        detect: float,
    ) -> "Comparison":
        """`parts` are the sums of each part of a blended reward."""
        arms = {
            name: Arm(users=round(x[USERS, USERS]), impressions=round(x[USERS, SLOTS]), lift=None, metrics={})
            for name, x in sorted(sums.moments.items(), key=lambda pair: (pair[0] != control, pair[0]))
        }
        measures = {name: (sums, *columns) for name, columns in METRICS.items()}
        measures |= {f"{name} per user": (each, REWARD, USERS) for name, each in parts.items()}
        for metric, (source, top, bottom) in measures.items():
            found = lifts(source.moments, control, top, bottom)
            for name, moments in source.moments.items():
                value = moments[USERS, top] / moments[USERS, bottom]
                arms[name].metrics[metric] = Figure(value=value, lift=found.get(name))
        since, until = (datetime.fromtimestamp(x / 1000, timezone.utc) for x in (sums.first_ms, sums.last_ms))
        for arm in arms.values():
            arm.lift = arm.metrics["Reward per user"].lift
            if arm.lift and arm.lift.error and not arm.lift.direction:
                users = arm.users + arms[control].users
                growth = users_needed(users, arm.lift.error, detect, len(arms) - 1) / users - 1
                arm.days_left = growth * ((until - since) / timedelta(days=1))
        refusals = _refusals(arms, sums.crossed, split)
        winner, verdict = (None, "There is no verdict.") if refusals else _verdict(arms, control)
        return cls(
            verdict=verdict,
            winner=winner,
            refusals=refusals,
            control=control,
            arms=arms,
            users_in_several_arms=sums.crossed,
            since=since,
            until=until,
            detect=detect,
        )

    @property
    def outlook(self) -> list[str]:
        """For each arm that is still undecided."""
        lift = f"{100 * self.detect:g}%"
        return [
            f"To see a lift of {lift} in {name} would take about {math.ceil(arm.days_left):,} more days, "
            "if new users keep coming as they have."
            if arm.days_left
            else f"A lift of {lift} in {name} would most likely have shown by now."
            for name, arm in self.arms.items()
            if arm.days_left is not None and not self.refusals
        ]

    def to_dict(self) -> dict[str, Any]:
        return self.model_dump(mode="json")

    def to_html(self) -> str:
        from ..report.page import render_comparison  # Matplotlib takes a second to load.

        return render_comparison(self)

    def _repr_html_(self) -> str:
        from ..report.page import framed

        return framed(self.to_html())

    def __str__(self) -> str:
        rows = [["", *self.arms], ["Users", *(f"{arm.users:,}" for arm in self.arms.values())]]
        for metric in self.arms[self.control].metrics:
            figures = (arm.metrics[metric] for arm in self.arms.values())
            rows.append(
                [
                    metric,
                    *(number(x.value, 4) + (f"  {lift_text(x.lift)}" if x.lift else "") for x in figures),
                ]
            )
        return "\n".join([self.verdict, *self.refusals, *self.outlook, "", markdown_table(rows)])


def lift_text(lift: Lift) -> str:
    if lift.value is None or lift.low is None or lift.high is None:
        return (
            "too uncertain to bound" if lift.value is None else f"{lift.value:+.1%} (too uncertain to bound)"
        )
    return f"{lift.value:+.1%} ({lift.low:+.1%} to {lift.high:+.1%})"


def _refusals(arms: Mapping[str, Arm], crossed: int, split: Mapping[str, float] | None) -> list[str]:
    found, sizes = [], [arm.users for arm in arms.values()]
    if crossed > MAX_CROSSED_SHARE * sum(sizes):
        found.append(
            f"{crossed:,} users were in several arms. Assign arms by the user's id, or if the logs hold "
            "several experiments, keep to one with --since and --until."
        )
    shares = [split[name] if split else 1.0 for name in arms]
    if is_mismatched(sizes, shares):
        actual, meant = (" / ".join(f"{x / sum(each):.1%}" for x in each) for each in (sizes, shares))
        advice = "Look for lost logs, or a fault in the assignment." + " If it was uneven, give --split." * (
            not split
        )
        found.append(f"The arms have {actual} of the users, and the split was {meant}. {advice}")
    if min(sizes) < MIN_USERS:
        found.append(f"An arm has only {min(sizes)} users, and a verdict takes {MIN_USERS} in each.")
    return found


def _verdict(arms: Mapping[str, Arm], control: str) -> tuple[str | None, str]:
    others = {name: arm.lift for name, arm in arms.items() if arm.lift}
    best = max(others, key=lambda name: (others[name].direction, others[name].value or 0))
    lift = others[best]
    if lift.direction > 0:
        return best, f"{best} beats {control}: reward per user is {lift_text(lift)}."
    if lift.direction < 0:
        return control, f"{control} wins: with {best}, reward per user is {lift_text(lift)}."
    return None, f"No winner yet: with {best}, reward per user is {lift_text(lift)} against {control}."
