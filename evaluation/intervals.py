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


def mean_of(count: int, total: float, squares: float, least_variance: float = 0.0, z: float = Z) -> Estimate:
    """From the sum of some values, and that of their squares.

    Those that are alike need a `least_variance`.
    """
    mean = centre = total / count
    variance = max((squares / count - mean**2) / count, least_variance, 0)
    if total == squares and 0 <= mean <= 1:
        # Wilson's interval for a rate. Otherwise a few impressions with no click would prove a rate of 0.
        shrink = 1 + z**2 / count
        centre, variance = (
            (mean + z**2 / (2 * count)) / shrink,
            (variance + (z / (2 * count)) ** 2) / shrink**2,
        )
    margin = z * math.sqrt(variance)
    return Estimate(value=mean, low=min(centre - margin, mean), high=max(centre + margin, mean))
