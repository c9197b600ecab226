"""Flags logs that differ from those that the model in service was trained on."""

import math

from ..models.data.corpus import CorpusSummary, Traffic
from .report.tables import number
from .settings import DriftSettings

STANDARD_ERRORS = 4
MIN_IMPRESSIONS = 100


def find_drift(before: Traffic, summary: CorpusSummary, settings: DriftSettings) -> list[str]:
    """Looks at the rows that came later; if none did, as when logs were replaced, at all of them."""
    now, found = summary.recent or summary.traffic, []
    old, new = (traffic.reward_sum / traffic.impressions for traffic in (before, now))
    # The spread is the old one's, since a feed of rewards that has broken has none.
    spread = math.sqrt(max(before.reward_squares / before.impressions - old**2, 0))
    is_chance = abs(new - old) <= STANDARD_ERRORS * spread * math.sqrt(
        1 / now.impressions + 1 / before.impressions
    )
    if not is_chance and _differ(old, new, settings.reward_rate):
        found.append(f"The reward rate is {number(new, 4)} an impression, and was {number(old, 4)}.")
    if before.hours and now.hours:
        old, new = (traffic.impressions / traffic.hours for traffic in (before, now))
        if _differ(old, new, settings.volume) and max(old, new) * now.hours >= MIN_IMPRESSIONS:
            found.append(f"The volume is {new:,.1f} impressions an hour, and was {old:,.1f}.")
    if (share := now.unknown_items / now.impressions) > settings.unknown_items:
        found.append(
            f"{share:.0%} of the new impressions are of items that the model in service does not know."
        )
    return found


def _differ(old: float, new: float, factor: float) -> bool:
    return old * new < 0 or max(abs(old), abs(new)) > factor * min(abs(old), abs(new))
