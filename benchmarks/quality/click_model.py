"""The alternatives that an engineer with impressions would write. Each yields a ranker for every setting."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from contenders import Ranker, ranker_of
from scipy import optimize, sparse
from scipy.sparse.linalg import svds
from scipy.special import expit
from tasks import DAY_MS

SMOOTHINGS = (5, 20, 50)
DIMENSIONS, BIAS_SPREAD = 24, 0.7


def click_rates(logs: pd.DataFrame, seed: int) -> Iterator[Ranker]:
    """Each item's mean reward, starting from some impressions' worth of the overall mean."""
    totals = logs.groupby("item_id").reward.agg(["sum", "size"])
    for smoothing in SMOOTHINGS:
        rates = ((totals["sum"] + smoothing * logs.reward.mean()) / (totals["size"] + smoothing)).to_numpy()
        yield ranker_of(totals.index, lambda rows, rates=rates: np.tile(rates, (len(rows), 1)))


def click_model(logs: pd.DataFrame, seed: int) -> Iterator[Ranker]:
    """click = σ(w · match + c + item bias) × examination[position] × exp(−k · age), with and without age.

    `match` is the cosine of SVD vectors of the clicks. The score is times the mean worth of a click.
    """
    (user, _), (item, ids) = pd.factorize(logs.user_id), pd.factorize(logs.item_id)
    clicked = (logs.reward > 0).to_numpy()
    clicks = sparse.csr_matrix((clicked * 1.0, (user, item)))
    clicks.eliminate_zeros()
    totals = np.bincount(item, clicked)
    _, values, axes = svds(clicks.sqrt() @ sparse.diags((totals + 5) ** -0.5), DIMENSIONS, random_state=seed)
    vectors = _unit(axes.T * values) * (totals > 0)[:, None]
    match = np.einsum("nd,nd->n", _unit(clicks.sqrt() @ vectors)[user], vectors[item])
    position = pd.factorize(logs.position, sort=True)[0] if "position" in logs else np.zeros_like(item)
    days = (logs.timestamp - logs.timestamp.max()).to_numpy() / DAY_MS
    first = pd.Series(days).groupby(item).min().to_numpy()
    worth = (np.bincount(item, logs.reward * clicked) + logs.reward[clicked].mean()) / (totals + 1)
    for ages in (False, True):
        w, c, k, biases = _fit(clicked, match, item, position, ages * (days - first[item]))

        def scores(
            rows: list[list[int]], w: float = w, k: float = k, offsets: np.ndarray = c + biases
        ) -> np.ndarray:
            tastes = _unit(
                np.array([np.sqrt(np.bincount(each, minlength=len(ids))) @ vectors for each in rows])
            )
            return expit(w * tastes @ vectors.T + offsets) * np.exp(k * first) * worth

        yield ranker_of(ids, scores)


def _fit(
    clicked: np.ndarray, match: np.ndarray, item: np.ndarray, position: np.ndarray, age: np.ndarray
) -> tuple[float, float, float, np.ndarray]:
    """w, c, k and the biases, by L-BFGS. The first position's examination is 1."""
    split, shown = 3 + position.max(), np.bincount(item)
    # Steps in proportion to each parameter's standard error converge far sooner.
    scales = np.append(np.full(split, 10 / np.sqrt(len(item))), (2 + shown / 10) ** -0.5)

    def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        (w, c, k, *examination), biases = np.split(scaled * scales, [split])
        liked = expit(w * match + c + biases[item])
        chance = np.clip(liked * np.exp(np.append(0, examination)[position] - k * age), 1e-9, 1 - 1e-6)
        by_log = (chance - clicked) / (1 - chance)
        by_logit = by_log * (1 - liked)
        gradient = [
            [by_logit @ match, by_logit.sum(), -by_log @ age],
            np.bincount(position, by_log)[1:],
            np.bincount(item, by_logit) + biases / BIAS_SPREAD**2,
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
