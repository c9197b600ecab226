"""Fits what the attributes foretell, as if nobody had a history.

SGD gives them only what histories leave unexplained, and a new user has none. So they are fitted again to all
the impressions, by a ridge regression on the trained item vectors. Other users choose its penalty.
"""

from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf
from scipy import optimize, sparse
from scipy.special import expit

from ..data.batches import Batch, batch_spec
from ..layers.attributes import bands_of
from ..priors.relevance import Impressions
from ..tracing import traced
from .learner import Learner

PENALTIES = (256.0, 64.0, 16.0, 4.0, 1.0)
ITERATIONS = 25


def fit_attributes(
    learner: Learner, batches: Sequence[Batch], sample: Impressions, is_used: np.ndarray
) -> None:
    """`sample` is of the `batches`. `is_used` says which terms may count."""
    layer, critic = learner.network.attributes, learner.policy.critic

    def describe(batch: Batch) -> list[tf.Tensor]:
        assert critic
        blank = batch._replace(attributes=batch.attributes._replace(weights=0 * batch.attributes.weights))
        known, new = (
            learner.score(blank),
            learner.score(blank._replace(history_length=0 * batch.history_length)),
        )
        bands = tf.gather(bands_of(known.states.past), known.states.of_impression)
        return [*(critic.terms(*each[1:4], batch)[0] for each in (known, new)), critic.log_seen(batch), bands]

    found = map(traced(describe, [batch_spec(batches[0])]), batches)
    with_history, without, log_seen, bands = map(np.concatenate, zip(*found, strict=True))
    shown, items = np.unique(sample.items, return_inverse=True)
    vectors, terms = learner.policy.tower.vectors(shown).numpy(), sample.attributes[:, is_used]
    design = sparse.hstack([terms, np.sign(abs(sample.attributes).sum(axis=1))], "csr", np.float32)
    seen, gains = np.exp(log_seen), sample.rewards > 0

    def losses(logits: np.ndarray, rows: np.ndarray) -> tuple[float, np.ndarray]:
        liked = expit(logits)
        chances = np.clip(seen[rows] * liked, 1e-6, 1 - 1e-6)
        total = -np.log(np.where(gains[rows], chances, 1 - chances)).sum(dtype=np.float64)
        return total, (chances - gains[rows]) * (1 - liked) / (1 - chances)

    def matches(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.einsum("nd,nd->n", (design @ table)[sample.records[rows]], vectors[items[rows]])

    def fit(rows: np.ndarray, penalty: float, start: np.ndarray) -> np.ndarray:
        """The last row is for all who have attributes, and the one after it starts with the intercept."""
        penalties = np.append(np.full(terms.shape[1], penalty), [1.0, 0.0])[:, None]
        counts = design.power(2).T @ np.bincount(sample.records[rows], minlength=design.shape[0])
        curvature = gains.mean() * np.append(counts * np.square(vectors).mean() * 4, len(rows) + 1)

        def loss(table: np.ndarray) -> tuple[float, np.ndarray]:
            total, slopes = losses(
                without[rows] + table[-1, 0] + matches(table[:-1].astype("f4"), rows), rows
            )
            cells = sparse.coo_matrix(
                (slopes, (sample.records[rows], items[rows])), (design.shape[0], len(shown))
            )
            gradient = np.pad(design.T @ (cells.astype("f4") @ vectors), [(0, 1), (0, 0)])
            gradient[-1, 0] = slopes.sum()
            return total + np.sum(penalties * table**2) / 2, gradient + penalties * table

        return _minimise(loss, start, (penalties + curvature[:, None] + 1e-9) ** -0.5)

    everyone, halves = np.arange(len(items)), [np.flatnonzero(sample.users % 2 == side) for side in (0, 1)]
    tables = [np.zeros((design.shape[1] + 1, vectors.shape[1]))] * 2
    best, chosen, foretold = np.inf, PENALTIES[0], np.zeros(len(items))
    for penalty in PENALTIES:
        tables, total = [fit(rows, penalty, x) for rows, x in zip(halves, tables, strict=True)], 0.0
        match = np.zeros(len(items))
        for table, others in zip(tables, halves[::-1], strict=True):
            match[others] = matches(table[:-1].astype("f4"), others)
            total += losses(without[others] + table[-1, 0] + match[others], others)[0]
        if total > best:
            break
        best, chosen, foretold = total, penalty, match
    table, whole = fit(everyone, chosen, np.mean(tables, axis=0)), np.zeros(layer.embedding.table.shape, "f4")
    whole[is_used] = table[:-2]
    layer.embedding.table.assign(whole)
    layer.usual.assign(table[-2].astype("f4"))

    def loss_of_shares(values: np.ndarray) -> tuple[float, np.ndarray]:
        total, slopes = losses(with_history + values[0, bands] * foretold + values[1, bands], everyone)
        return total, np.stack([np.bincount(bands, x, values.shape[1]) for x in (slopes * foretold, slopes)])

    shares = _minimise(loss_of_shares, np.zeros((2, layer.shares.shape[0])), gains.sum() ** -0.5)[0]
    layer.shares.assign(np.minimum.accumulate(np.append(1, shares[1:].clip(min=0))).astype("f4"))


def _minimise(
    loss: Callable[[np.ndarray], tuple[float, np.ndarray]], start: np.ndarray, scales: np.ndarray | float
) -> np.ndarray:
    """`scales` are about how far each number is likely to be wrong."""

    def scaled(flat: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(flat.reshape(start.shape) * scales)
        return value, np.ravel(gradient * scales).astype(np.float64)

    found = optimize.minimize(
        scaled, np.ravel(start / scales), jac=True, method="L-BFGS-B", options={"maxiter": ITERATIONS}
    )
    return found.x.reshape(start.shape) * scales
