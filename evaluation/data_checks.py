"""Finds breaks in the logs. The gate takes held-out rewards as true, so it cannot see these by itself.

Only what is both abrupt and large counts. Growth, weekly rhythm and a better model are neither.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from datetime import datetime, timezone

from ..models.data.profile import ID_COLUMNS, Baseline, Profile
from .report.tables import number

FACTOR, MIRROR = 4.0, 1.25
# A break must touch this share of the window. Less does little harm, and may be rewards that are late.
MIN_SHARE = 0.05
MIN_IMPRESSIONS, MIN_EVENTS = 200, 30
MIN_COPIES = 0.1
RARE_SHAPE, NEW_SHAPES = 0.02, 0.5
OVERRIDE = "If the change is meant, run once with --set evaluation.data_checks=false."


def find_breaks(profiles: Sequence[Profile], baseline: Baseline | None) -> list[str]:
    """One sentence for each kind of break. `baseline` is of the model in service."""
    found: dict[str, tuple[float, str]] = {}
    for when, now, before in _comparisons(profiles, baseline):
        for kind, size, text in _differences(now, before):
            found[kind] = max(found.get(kind, (0, "")), (size, text.replace("{when}", when, 1)))
    return [text for _, text in found.values()]


def baseline_of(profiles: Sequence[Profile], is_broken: bool, earlier: Baseline | None) -> Baseline | None:
    """For the next run, should this one's model be pushed."""
    if not profiles:
        return None
    whole, accepted_until = Profile.total(profiles), earlier.accepted_until if earlier else None
    return Baseline(
        whole=whole,
        latest=_tail(profiles, whole),
        accepted_until=profiles[-1].start if is_broken else accepted_until,
    )


def _comparisons(
    profiles: Sequence[Profile], baseline: Baseline | None
) -> Iterator[tuple[str, Profile, list[Profile]]]:
    """Stretches of the logs, each with those that it must be unlike to count as broken."""
    whole = Profile.total(profiles)
    if baseline:
        yield "in these logs", whole, [baseline.whole, baseline.latest]
    accepted = baseline.accepted_until if baseline else None
    before, after = (
        list(itertools.accumulate(order, lambda *pair: Profile.total(pair)))
        for order in (profiles, profiles[::-1])
    )
    for cut in range(1, len(profiles)):
        start, later = profiles[cut].start, after[-1 - cut]
        if min(later.impressions, before[cut - 1].impressions) >= _enough(whole) and (
            accepted is None or start > accepted
        ):
            when = f"since about {datetime.fromtimestamp(start / 1000, timezone.utc):%Y-%m-%d %H:%M} UTC"
            yield when, later, [before[cut - 1], _tail(profiles[:cut], whole)]


def _enough(whole: Profile) -> float:
    return max(MIN_SHARE * whole.impressions, MIN_IMPRESSIONS)


def _tail(profiles: Sequence[Profile], whole: Profile) -> Profile:
    """The shortest that is enough to compare with."""
    counts = itertools.accumulate(profile.impressions for profile in reversed(profiles))
    return Profile.total(profiles[-1 - sum(count < _enough(whole) for count in counts) :])


def _differences(now: Profile, before: list[Profile]) -> Iterator[tuple[str, float, str]]:
    """The kind of each, its weight of evidence, and a sentence."""
    if min(profile.impressions for profile in (now, *before)) < MIN_IMPRESSIONS:
        return
    rate, rates = now.rewarded / now.impressions, [each.rewarded / each.impressions for each in before]
    shares = f"{rate:.1%} of the impressions {{when}} have a reward, and {rates[0]:.1%} did before."
    if missing := _shortfall(rate, min(rates), now.impressions):
        yield "rate", missing, f"Rewards have stopped, or nearly: {shares} Check the job that adds them."
    # A better model can raise the rate a long way, but leaves some ignored and does not mirror the old rate.
    if missing := _shortfall(1 - rate, 1 - max(rates), now.impressions):
        if FACTOR**2 * (1 - rate) < 1 - max(rates):
            yield "rate", missing, f"Ignored impressions are missing: {shares} Check the export."
        elif 1 - rate < MIRROR * max(rates):
            yield "rate", missing, f"Rewards look inverted: {shares} Check the export."

    if min(profile.rewarded for profile in (now, *before)) >= MIN_EVENTS:
        size, *sizes = (profile.log_sizes / profile.rewarded for profile in (now, *before))
        if (change := max(size - max(sizes), min(sizes) - size)) > math.log(FACTOR):
            typical_now, typical_before = (number(math.exp(each), 4) for each in (size, sizes[0]))
            typical = f"a typical one is {typical_now} {{when}}, and was {typical_before}"
            yield "unit", change, f"The unit of the rewards has changed: {typical}. Convert them to one unit."

    share, usual = now.copies / now.impressions, max(each.copies / each.impressions for each in before)
    if share > max(usual + MIN_COPIES, FACTOR * usual):
        text = f"{share:.0%} of the rows {{when}} repeat another, and {usual:.0%} did before"
        yield "copies", share * now.copies, f"A feed was sent twice: {text}. Use --set logs.duplicates=drop."

    for column in ID_COLUMNS:
        shapes, *earlier = (profile.shapes.get(column, {}) for profile in (now, *before))
        if min(sum(counts.values()) for counts in (shapes, *earlier)) < MIN_EVENTS:
            continue
        known = {
            shape
            for counts in earlier
            for shape in counts
            if counts[shape] >= RARE_SHAPE * sum(counts.values())
        }
        new = sum(count for shape, count in shapes.items() if shape not in known)
        # Ids with no usual format have none to change.
        is_usual = sum(earlier[0].get(shape, 0) for shape in known) >= (1 - NEW_SHAPES / FACTOR) * sum(
            earlier[0].values()
        )
        if is_usual and new > NEW_SHAPES * sum(shapes.values()):
            has, had = (max(counts, key=counts.__getitem__) for counts in (shapes, earlier[0]))
            text = f"{{when}} they have {has}, and before they had {had}"
            yield (
                column,
                new**2 / sum(shapes.values()),
                f"The format of the {column} ids has changed: {text}. Map the new ids to the old.",
            )


def _shortfall(share: float, usual: float, impressions: int) -> float:
    """How many events are missing, if nearly all are and chance cannot be the cause. Otherwise 0."""
    is_missing = usual * impressions >= MIN_EVENTS and FACTOR * share < usual
    return (usual - FACTOR * share) * impressions * is_missing
