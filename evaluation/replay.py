"""What a slate policy would have shown in each held-out state."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf

from ..serving.export.request import Request
from .holdout import Holdout, select_contexts

NOT_RETRIEVED = np.iinfo(np.int32).max
# The first rank of each band of candidates. Whatever is not retrieved falls in one more band.
BAND_STARTS = np.array([0, 1, 2, 4, 8, 16, 32, 64, 128, 256, 512])


@dataclass(frozen=True)
class SlatePolicy:
    distribution: Callable[[Request], dict[str, tf.Tensor]]
    """The candidates' `rows`, `scores` and `inclusion` probabilities, each [batch, M], best first."""
    item_ids: np.ndarray
    """The id of each row, as UTF-8 bytes."""
    contexts: Sequence[str]
    k: int
    allow_repeats: bool

    @classmethod
    def of_module(cls, module: Any, contexts: Sequence[str], k: int, allow_repeats: bool) -> "SlatePolicy":
        """`module` is a SlateModule, or one loaded from an export."""
        return cls(
            lambda request: module.distribution(*request), module.item_ids.numpy(), contexts, k, allow_repeats
        )

    def adapt(self, request: Request, contexts: Sequence[str]) -> Request:
        """A held-out request as this policy takes it, though it may have been trained on other contexts."""
        return request._replace(
            history_contexts=select_contexts(request.history_contexts, contexts, self.contexts),
            context=select_contexts(request.context, contexts, self.contexts),
            k=tf.fill(request.k.shape, self.k),
            allow_repeats=tf.fill(request.k.shape, self.allow_repeats),
        )

    def without(self, items: np.ndarray) -> "SlatePolicy":
        """With these ids struck out of its slates, and the candidates below them moved up."""
        # Padding has row -1.
        is_struck = np.append(pd.Index(self.item_ids).isin(items), True)

        def distribution(request: Request) -> dict[str, tf.Tensor]:
            found = {name: np.asarray(values) for name, values in self.distribution(request).items()}
            struck = is_struck[found["rows"]]
            order = np.argsort(struck, axis=1, kind="stable")
            return {
                name: np.take_along_axis(np.where(struck, blank, found[name]), order, axis=1)
                for name, blank in {"rows": -1, "scores": -np.inf, "inclusion": 0.0}.items()
            }

        return replace(self, distribution=distribution)


@dataclass(frozen=True)
class Replay:
    rank: np.ndarray  # [impressions] of the logged item, from 0, or NOT_RETRIEVED
    target: np.ndarray  # [impressions] the logged item's chance of being in the slate, over the slate's size
    band_shares: np.ndarray  # [impressions, bands] the share of the slate that each band of ranks fills
    exposure: np.ndarray  # [items] the share of all slots that each item fills
    in_top_k: np.ndarray  # [items] whether the item is among the best K in any state

    @property
    def band(self) -> np.ndarray:
        return np.where(self.rank == NOT_RETRIEVED, len(BAND_STARTS), _band_of(self.rank))


def replay(policy: SlatePolicy, holdout: Holdout) -> Replay:
    items = len(policy.item_ids)
    logged_rows = pd.Index(policy.item_ids).get_indexer(holdout.items)
    exposure, in_top_k, start, parts = np.zeros(items), np.zeros(items, bool), 0, []
    for chunk in holdout.chunks:
        candidates = policy.distribution(policy.adapt(chunk.request, holdout.contexts))
        rows, inclusion = np.asarray(candidates["rows"]), np.asarray(candidates["inclusion"])
        shares = inclusion / np.maximum(inclusion.sum(axis=1, keepdims=True), 1)
        np.add.at(exposure, np.maximum(rows, 0), shares * np.bincount(chunk.request_row)[:, None])
        top_k = rows[:, : policy.k]
        in_top_k[top_k[top_k >= 0]] = True

        logged = logged_rows[start : start + len(chunk.request_row), None]
        start += len(logged)
        is_logged = (rows[chunk.request_row] == logged) & (logged >= 0)
        found, rank = is_logged.any(axis=1), is_logged.argmax(axis=1)
        band_shares = shares @ np.eye(len(BAND_STARTS) + 1)[_band_of(np.arange(rows.shape[1]))]
        target = shares[chunk.request_row, rank] * found
        parts.append((np.where(found, rank, NOT_RETRIEVED), target, band_shares[chunk.request_row]))
    rank, target, band_shares = map(np.concatenate, zip(*parts, strict=True))
    return Replay(rank, target, band_shares, exposure / max(exposure.sum(), 1), in_top_k)


def _band_of(rank: np.ndarray) -> np.ndarray:
    return np.searchsorted(BAND_STARTS, rank, "right") - 1
