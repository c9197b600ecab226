"""Lifts between arms, from sums over users. The user is the unit, since their impressions are alike."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from pydantic import BaseModel

ALPHA = 0.05
# The intervals are at their narrowest, against those of one planned look, near this many users.
TUNED_USERS = 5000
POWER_Z = 0.84  # 80%
USERS, REWARD, SLOTS, VISITS = range(4)
BEFORE = slice(4, None)
"""The columns of a user's row: 1, their totals in the experiment, and then what they did before it."""


class Lift(BaseModel):
    """A relative change. It has no bounds while the control's own figure could be 0."""

    value: float | None
    low: float | None
    high: float | None
    direction: int
    """1 or −1 once the arm is surely better or worse, and otherwise 0."""
    error: float | None
    """The standard error."""


def moments_of(rows: np.ndarray) -> np.ndarray:
    """They add up over users, and are all that the lifts need."""
    return rows.T @ rows


def multiplier(users: float, comparisons: int = 1) -> float:
    """Of a standard error, in a confidence sequence (Waudby-Smith et al., 2024).

    All of the intervals hold at once, however often they are looked at.
    """
    alpha = ALPHA / comparisons
    spread = users / TUNED_USERS * (-2 * math.log(alpha) + math.log1p(-2 * math.log(alpha)))
    return math.sqrt(2 * (spread + 1) / spread * math.log(math.sqrt(spread + 1) / alpha))


def lifts(arms: Mapping[str, np.ndarray], control: str, top: int, bottom: int = USERS) -> dict[str, Lift]:
    """Of the ratio of two columns, by the delta method, less what the users' past foretells (CUPED)."""
    counts = {name: moments[USERS, USERS] for name, moments in arms.items()}
    means = {name: moments[USERS] / counts[name] for name, moments in arms.items()}
    scatters = {name: arms[name] - counts[name] * np.outer(x, x) for name, x in means.items()}
    users, overall = sum(counts.values()), np.average(list(means.values()), 0, list(counts.values()))
    pooled = np.sum(list(scatters.values()), axis=0) / max(users - len(arms), 1)

    def linearised(mean: np.ndarray) -> np.ndarray:
        weights = np.zeros(len(mean))
        weights[top], weights[bottom] = 1, -mean[top] / mean[bottom]
        return weights / mean[bottom]

    slopes = np.linalg.lstsq(pooled[BEFORE, BEFORE], pooled[BEFORE] @ linearised(overall), rcond=1e-10)[0]
    found = {}
    for name, mean in means.items():
        weights = linearised(mean)
        weights[BEFORE] = -slopes
        # A small arm that has met none of the heavy users looks both poor and sure of it.
        variance = max(weights @ x @ weights for x in (scatters[name] / max(counts[name] - 1, 1), pooled))
        found[name] = (
            mean[top] / mean[bottom] - slopes @ (mean - overall)[BEFORE],
            max(variance, 0) / counts[name],
        )
    return {
        name: _lift(*found[name], *found[control], multiplier(counts[name] + counts[control], len(arms) - 1))
        for name in arms
        if name != control
    }


def _lift(new: float, of_new: float, old: float, of_old: float, z: float) -> Lift:
    """Fieller's interval, which leaves out 0 exactly when the difference is sure."""
    is_sure = abs(new - old) > z * math.sqrt(of_new + of_old) + 1e-9 * abs(old)
    lift = Lift(value=None, low=None, high=None, error=None, direction=int(np.sign(new - old)) * is_sure)
    if old:
        lift.value, lift.error = (
            (new - old) / abs(old),
            math.sqrt(of_new + of_old * (new / old) ** 2) / abs(old),
        )
    if (room := old**2 - z**2 * of_old) > 0:
        width = z * math.sqrt(of_old * new**2 + of_new * room)
        lift.low, lift.high = sorted(
            float(np.sign(old)) * ((new * old + x) / room - 1) for x in (-width, width)
        )
    return lift


def users_needed(users: float, error: float, lift: float, comparisons: int) -> float:
    """To see such a lift four times in five, if `users` have this standard error."""
    needed = users
    while (multiplier(needed, comparisons) + POWER_Z) * error * math.sqrt(users / needed) > lift:
        needed *= 1.02
    return needed


def is_mismatched(sizes: Sequence[float], shares: Sequence[float]) -> bool:
    """Whether chance would hardly give arms of these sizes, at any look."""
    total, expected = sum(sizes), np.divide(shares, sum(shares))
    errors = np.sqrt(total * expected * (1 - expected))
    # Refusing a sound test is costly, so this is a tenth as likely as a false verdict.
    return bool((np.abs(sizes - total * expected) > multiplier(total, 10 * (len(sizes) - 1)) * errors).any())
