"""Figures with a 95% interval."""

import math

from pydantic import BaseModel

from .report.tables import number

Z = 1.96


class Estimate(BaseModel):
    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{number(self.value, 4)} ({number(self.low, 4)} to {number(self.high, 4)})"


class Headline(Estimate):
    """The reward per slot if this model is served next, with a 95% interval."""

    logged: float
    """What the logs' own policy earned in the same slots."""
    supported: bool


def mean_of(count: int, total: float, squares: float) -> Estimate:
    """From the sum of independent values, and that of their squares."""
    mean = centre = total / count
    variance = max(squares / count - mean**2, 0) / count
    if total == squares and 0 <= mean <= 1:
        # Wilson's interval for a rate. Otherwise a few impressions with no click would prove a rate of 0.
        shrink = 1 + Z**2 / count
        centre, variance = (
            (mean + Z**2 / (2 * count)) / shrink,
            (variance + (Z / (2 * count)) ** 2) / shrink**2,
        )
    margin = Z * math.sqrt(variance)
    return Estimate(value=mean, low=min(centre - margin, mean), high=max(centre + margin, mean))
