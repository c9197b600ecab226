"""Histograms of rewards and returns by size. They add up across buckets, and no stray row upsets them."""

from collections import Counter

import numpy as np

from ...models.data.corpus import Skips

BINS_AN_OCTAVE = 4
# The largest returns count as no more than the ones just below them.
WINSORISED_SHARE = 0.002


def histogram(name: str, sizes: np.ndarray) -> Counter[str]:
    """The count and the sum of the positive `sizes` in each bin."""
    sizes = sizes[sizes > 0]
    bins = np.rint(np.log2(sizes) * BINS_AN_OCTAVE).astype(int)
    lowest = bins.min(initial=0)
    counts, sums = np.bincount(bins - lowest), np.bincount(bins - lowest, sizes)
    parts = {"count": counts, "sum": sums}
    return Counter(
        {f"{name}.{part}.{lowest + at}": parts[part][at] for part in parts for at in np.flatnonzero(counts)}
    )


def commonest_count(totals: Counter[str], name: str) -> int:
    return int(_bins(totals, name)[0].max(initial=0))


def winsorised_sum(totals: Counter[str], name: str) -> float:
    counts, sums, _ = _bins(totals, name)
    if not len(counts):
        return 0.0
    last = np.searchsorted(counts.cumsum(), np.floor((1 - WINSORISED_SHARE) * counts.sum() + 0.9))
    return float(sums[: last + 1].sum() + counts[last + 1 :].sum() * sums[last] / counts[last])


def skips_of(totals: Counter[str], name: str, impressions: int) -> Skips:
    counts, sums, floors = _bins(totals, name)
    gains = counts[::-1].cumsum()[::-1]
    # The median's bin is the last with half of the impressions in it or above.
    if (median := np.count_nonzero(2 * gains >= impressions) - 1) < 1:
        return Skips()
    mean, total = sums[:median].sum() / (impressions - gains[median]), winsorised_sum(totals, name)
    kept = 1 - mean * impressions / total
    return Skips(below=floors[median], count=counts[:median].sum(), mean=mean, kept_share=kept)


def _bins(totals: Counter[str], name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The counts, sums and lower edges, smallest first."""
    bins = sorted(int(key.rpartition(".")[2]) for key in totals if key.startswith(f"{name}.count."))
    counts, sums = (np.array([totals[f"{name}.{part}.{at}"] for at in bins]) for part in ("count", "sum"))
    return counts, sums, np.exp2((np.array(bins) - 0.5) / BINS_AN_OCTAVE)
