"""What a slate policy would have shown in each held-out state."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf

from ..models.data.vocabulary import UNKNOWN
from ..models.tracing import side_by_side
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
    counts = [len(chunk.request_row) for chunk in holdout.chunks]
    logged_rows = np.split(pd.Index(policy.item_ids).get_indexer(holdout.items), np.cumsum(counts)[:-1])
    exposure, in_top_k, parts = np.zeros(items + 1), np.zeros(items + 1, bool), []
    requests = (policy.adapt(chunk.request, holdout.contexts) for chunk in holdout.chunks)
    answers = side_by_side(policy.distribution, requests)
    for chunk, logged, candidates in zip(holdout.chunks, logged_rows, answers, strict=True):
        rows, inclusion, states = (
            np.asarray(candidates["rows"]),
            np.asarray(candidates["inclusion"]),
            chunk.request_row,
        )
        ends = inclusion.cumsum(axis=1)
        sizes = np.maximum(ends[:, -1], 1)
        # The first entry of each is for UNKNOWN.
        slots = inclusion * (np.bincount(states) / sizes)[:, None]
        exposure += np.bincount(rows.ravel() + 1, slots.ravel(), items + 1)
        in_top_k[rows[:, : policy.k] + 1] = True

        rank = (rows[states] == logged[:, None].astype(rows.dtype)).argmax(axis=1)
        found = (rows[states, rank] == logged) & (logged >= 0)
        chance, end = inclusion[states, rank] * found, ends[states, rank] * found
        drawn, filled = draw_slates(inclusion, random.random(len(rows)), policy.k)
        slates = np.where(filled, np.take_along_axis(rows, drawn.numpy(), axis=1), UNKNOWN)
        places = np.stack([end - chance, end], axis=1)
        parts.append((np.where(found, rank, NOT_RETRIEVED), chance / sizes[states], places, slates))
    rank, target, places, slates = map(np.concatenate, zip(*parts, strict=True))
    exposure = exposure[1:] / max(exposure.sum(), 1)
    return Replay(policy.item_ids, policy.k, rank, target, places, slates, exposure, in_top_k[1:])
