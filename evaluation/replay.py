"""What a slate policy would have shown in each held-out state."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf

from ..models.data.vocabulary import UNKNOWN
from ..serving.export.request import Request
from ..serving.export.slate import draw_slates
from .holdout import Holdout, with_contexts

NOT_RETRIEVED = np.iinfo(np.int32).max


@dataclass(frozen=True)
class SlatePolicy:
    distribution: Callable[[Request], dict[str, tf.Tensor]]
    """The candidates' `rows`, `scores` and `inclusion` probabilities, best first but for those to explore."""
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
        """A held-out request as this policy takes it."""
        return with_contexts(request, contexts, self.contexts)._replace(
            k=tf.fill(request.k.shape, self.k),
            allow_repeats=tf.fill(request.k.shape, self.allow_repeats),
        )


@dataclass(frozen=True)
class Replay:
    """It holds nothing of the policy's graph, which can be freed."""

    item_ids: np.ndarray  # [items]
    k: int
    rank: np.ndarray  # [impressions] of the logged item, from 0, or NOT_RETRIEVED
    target: np.ndarray  # [impressions] the logged item's chance of being in the slate, over the slate's size
    places: np.ndarray  # [impressions, 2] the slots, from the top, where the item's chance begins and ends
    slates: np.ndarray  # [states, K] the rows of one slate that is drawn for each state, or UNKNOWN
    exposure: np.ndarray  # [items] the share of all slots that each item fills
    in_top_k: np.ndarray  # [items] whether the item is among the best K in any state


def replay(policy: SlatePolicy, holdout: Holdout) -> Replay:
    items, random = len(policy.item_ids), np.random.default_rng(0)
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
        target, chance, end = (
            values[chunk.request_row, rank] * found
            for values in (shares, inclusion, inclusion.cumsum(axis=1))
        )
        drawn, filled = draw_slates(inclusion, random.random(len(rows)), policy.k)
        slates = np.where(filled, np.take_along_axis(rows, drawn.numpy(), axis=1), UNKNOWN)
        parts.append(
            (np.where(found, rank, NOT_RETRIEVED), target, np.stack([end - chance, end], axis=1), slates)
        )
    rank, target, places, slates = map(np.concatenate, zip(*parts, strict=True))
    exposure /= max(exposure.sum(), 1)
    return Replay(policy.item_ids, policy.k, rank, target, places, slates, exposure, in_top_k)
