"""Counts the logs by age, finely for the newest rows and coarsely for the oldest."""

import re
from collections import Counter, defaultdict

import numpy as np

from ...models.data.profile import ID_COLUMNS, SUMS, Profile
from .timeline import Timeline

BINS_AN_OCTAVE = 16
SAMPLED_ROWS = 20_000
LONG_ID = 16
# One user who earns nothing over so much of the logs would look like rewards that have stopped.
CRAWLER_ROWS, CRAWLER_SHARE = 100, 0.02
_PREFIXED = re.compile(r"([A-Za-z]{1,12}[-_:]?)[0-9]+")
_TRAITS = {
    "lower case": "[a-z]",
    "capitals": "[A-Z]",
    "digits": "[0-9]",
    "a leading zero": "^0[0-9]+$",
    "dots": r"\.",
    "other signs": r"[^A-Za-z0-9.]",
    f"{LONG_ID} characters or more": f"(?s).{{{LONG_ID}}}",
}


def id_shape(text: str) -> str:
    """A description of an id's format, which new ids of the same system share."""
    if prefixed := _PREFIXED.fullmatch(text):
        return f"`{prefixed[1]}` and a number"
    return ", ".join(name for name, pattern in _TRAITS.items() if re.search(pattern, text)) or "nothing"


def count_by_age(
    timeline: Timeline, in_window: np.ndarray, copy_times: np.ndarray, now: int, rows: int
) -> Counter[str]:
    """Times are microseconds. `rows` is the size of all the logs, so every bucket samples alike."""
    shown, earned = (np.bincount(timeline.user, each) for each in (in_window, timeline.reward != 0))
    in_window = in_window & ((earned > 0) | (shown <= max(CRAWLER_ROWS, CRAWLER_SHARE * rows)))[timeline.user]
    bins, rewards = _bins(timeline.page_time[in_window], now), timeline.reward[in_window]
    # Multiples of 2⁻¹⁰ add up exactly, so the order of the buckets changes nothing.
    log_sizes = np.round(np.log(np.abs(rewards[rewards != 0])) * 2**10) / 2**10
    sums = {
        "impressions": np.bincount(bins),
        "rewarded": np.bincount(bins[rewards != 0]),
        "log_sizes": np.bincount(bins[rewards != 0], log_sizes),
        "copies": np.bincount(_bins(copy_times, now)),
    }
    counts = Counter(
        {f"age.{at}.{name}": sums[name][at] for name in SUMS for at in np.flatnonzero(sums[name])}
    )
    scrambled = (timeline.user_hash ^ timeline.page_time.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    (sampled,) = np.nonzero(in_window & (scrambled / 2.0**64 < SAMPLED_ROWS / rows))
    for column in ID_COLUMNS:
        ids = timeline.table[column].take(sampled).to_pylist()
        shapes = {text: id_shape(text) for text in set(ids)}
        ages = _bins(timeline.page_time[sampled], now)
        counts.update(f"age.{at}.{column}.{shapes[text]}" for at, text in zip(ages, ids, strict=True))
    return counts


def profiles_of(totals: Counter[str], now: int, first_time: int) -> list[Profile]:
    """Oldest first."""
    found: dict[int, dict] = defaultdict(lambda: {"shapes": {column: {} for column in ID_COLUMNS}})
    for key in sorted(key for key in totals if key.startswith("age.")):
        _, at, name, *shape = key.split(".", 3)
        if shape:
            found[int(at)]["shapes"][name][shape[0]] = totals[key]
        else:
            found[int(at)][name] = totals[key]
    return [
        Profile(
            start=max(now // 1000 + 1 - int(2 ** ((at + 1) / BINS_AN_OCTAVE)), first_time // 1000),
            **found[at],
        )
        for at in sorted(found, reverse=True)
    ]


def _bins(times: np.ndarray, now: int) -> np.ndarray:
    return (BINS_AN_OCTAVE * np.log2(1 + np.maximum(now - times, 0) / 1000)).astype(int)
