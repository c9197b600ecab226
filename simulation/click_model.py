"""The rival: the click model that an engineer with impressions would write.

click = σ(w · match + c + item bias) × examination[position] × exp(−k · age)

`match` is the cosine of SVD vectors of the clicks. A score is that times the mean worth of a click.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, sparse
from scipy.sparse.linalg import svds
from scipy.special import expit

DIMENSIONS, BIAS_SPREAD = 24, 0.7
DAY_MS = 86_400_000


class ClickModel:
    """`published` has epoch milliseconds by item id. It dates the items, and adds those never shown."""

    def __init__(self, logs: pd.DataFrame, ages: bool, seed: int, published: pd.Series | None = None) -> None:
        born = logs.groupby("item_id", sort=False).timestamp.min() if published is None else published
        self.items, end = born.index, logs.timestamp.max()
        user, item = pd.factorize(logs.user_id)[0], self.items.get_indexer(logs.item_id)
        clicked, count = (logs.reward > 0).to_numpy(), len(self.items)
        clicks = sparse.csr_matrix((clicked * 1.0, (user, item)), (user.max() + 1, count))
        clicks.eliminate_zeros()
        totals = np.bincount(item, clicked, count)
        _, values, axes = svds(
            clicks.sqrt() @ sparse.diags((totals + 5) ** -0.5), DIMENSIONS, random_state=seed
        )
        self._vectors = _unit(axes.T * values) * (totals > 0)[:, None]
        match = np.einsum("nd,nd->n", _unit(clicks.sqrt() @ self._vectors)[user], self._vectors[item])
        position = pd.factorize(logs.position, sort=True)[0] if "position" in logs else np.zeros_like(item)
        age = ages * (logs.timestamp.to_numpy() - born.to_numpy()[item]) / DAY_MS
        self._w, c, k, biases = _fit(clicked, match, item, position, age, count)
        worth = (np.bincount(item, logs.reward * clicked, count) + logs.reward[clicked].mean()) / (totals + 1)
        self._offsets, self._factors = c + biases, np.exp(k * (born.to_numpy() - end) / DAY_MS) * worth

    def scores(self, histories: Sequence[Sequence[int]]) -> np.ndarray:
        """[users, items] A history is rows of `items`."""
        distinct = (np.unique(np.array(rows, int), return_counts=True) for rows in histories)
        tastes = _unit(np.array([np.sqrt(counts) @ self._vectors[rows] for rows, counts in distinct]))
        return expit(self._w * tastes @ self._vectors.T + self._offsets) * self._factors


def _fit(
    clicked: np.ndarray,
    match: np.ndarray,
    item: np.ndarray,
    position: np.ndarray,
    age: np.ndarray,
    items: int,
) -> tuple[float, float, float, np.ndarray]:
    """w, c, k and the biases, by L-BFGS. The first position's examination is 1."""
    split, shown = 3 + position.max(), np.bincount(item, minlength=items)
    # Steps in proportion to each parameter's standard error converge far sooner.
    scales = np.append(np.full(split, 10 / np.sqrt(len(item))), (2 + shown / 10) ** -0.5)

    def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        (w, c, k, *examination), biases = np.split(scaled * scales, [split])
        liked = expit(w * match + c + biases[item])
        chance = np.clip(liked * np.exp(np.append(0, examination)[position] - k * age), 1e-9, 1 - 1e-6)
        by_log = (chance - clicked) / (1 - chance)
        by_logit = by_log * (1 - liked)
        gradient: list[Any] = [
            [by_logit @ match, by_logit.sum(), -by_log @ age],
            np.bincount(position, by_log)[1:],
            np.bincount(item, by_logit, items) + biases / BIAS_SPREAD**2,
        ]
        value = biases @ biases / (2 * BIAS_SPREAD**2) - np.log(np.where(clicked, chance, 1 - chance)).sum()
        return value, np.concatenate(gradient) * scales

    bounds = [(None, None)] * 2 + [(0, None)] + [(None, 0)] * (split - 3) + [(None, None)] * len(shown)
    start = np.zeros(len(scales))
    start[1] = -2 / scales[1]
    found = (
        optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 80}).x
        * scales
    )
    return *found[:3], found[split:]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-9)
