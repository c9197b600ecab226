"""The rival where order matters: a logistic regression on counts and SVD vectors, with nothing tuned.

Its counts come from the earlier 60% of the logs while its weights are fitted on the rest, and then from all.
"""

import copy
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import optimize, sparse
from scipy.sparse.linalg import svds
from scipy.special import expit

from topk_reinforce.simulation.visits import Impressions

DIMENSIONS, SMOOTHING, VISIT_GAP_MS = 24, 20, 1_800_000


class SessionModel:
    def __init__(self, logs: pd.DataFrame, groups: np.ndarray | None = None) -> None:
        """`groups`, by user id, add how the item suits the clicks of the user's group, and its rate there."""
        self.items = pd.Index(logs.item_id.unique())
        rows = logs.sort_values(["user_id", "timestamp", "position"]).reset_index(drop=True)
        rows["user"], rows["item"] = pd.factorize(rows.user_id)[0], self.items.get_indexer(rows.item_id)
        is_new = rows.user.diff().ne(0)
        rows["visit"] = (is_new | rows.timestamp.diff().gt(VISIT_GAP_MS)).cumsum()
        rows["page"] = (is_new | rows.timestamp.diff().ne(0)).cumsum()
        before = rows.item.where(rows.reward > 0).groupby(rows.user).ffill().groupby(rows.user).shift()
        rows["last"] = before.fillna(-1).groupby(rows.page).transform("first").astype(int)

        rows["group"] = 0 if groups is None else groups[rows.user_id]

        is_early = rows.timestamp < rows.timestamp.quantile(0.6)
        self._count(rows[is_early])
        clicks, late = rows[rows.reward > 0], rows[~is_early]
        features = []
        for vectors in self._vectors:
            sums = np.pad(vectors[clicks.item].cumsum(axis=0), [(1, 0), (0, 0)])
            for span in ("user", "visit"):
                start, end = (
                    np.searchsorted(clicks[span], late[span]),
                    np.searchsorted(clicks.page, late.page),
                )
                features.append((_unit(sums[end] - sums[start]) * vectors[late.item]).sum(axis=1))
        features += [self._follows[late["last"], late.item], *self._of_items[:, late.item]]
        self._has_groups = groups is not None
        if (
            self._has_groups
        ):  # They matter less as a user's own clicks come, so new users get weights of their own.
            own, of_groups = (
                np.searchsorted(clicks.page, late.page) - np.searchsorted(clicks.user, late.user),
                self._of_groups,
            )
            features += [
                x * share for share in (1, 1 / (1 + own)) for x in of_groups[:, late.group, late.item]
            ]
        self._weights = _regress(np.column_stack([*features, pd.get_dummies(late.position)]), late.reward > 0)

        self._count(rows)
        totals = rows.groupby(["visit", "page"]).reward.sum()
        later = (totals.groupby("visit").transform("sum") - totals.groupby("visit").cumsum()).droplevel(0)
        means = clicks.page.map(later).groupby(clicks.item).mean()
        self._later = (means - means.median()).reindex(range(len(self.items)), fill_value=0).to_numpy()
        self._worth = 1.0

    def looking_ahead(self) -> "SessionModel":
        """A score is then multiplied by 1 + the later clicks of the visit, less the median item's."""
        model = copy.copy(self)
        model._worth = 1 + self._later
        return model

    def __call__(
        self, histories: Sequence[Impressions], time: int, k: int, groups: np.ndarray | None = None
    ) -> np.ndarray:
        """It is told where the visit began."""
        clicked = np.zeros((2, len(histories), len(self.items)), np.float32)
        last, row_of = np.full(len(histories), -1), {item: row for row, item in enumerate(self.items)}
        for user, history in enumerate(histories):
            for item, when, reward in history:
                if reward and item in row_of:
                    clicked[: 1 + (time - when < VISIT_GAP_MS), user, row_of[item]] = 1
                    last[user] = row_of[item]
        features = [_unit(span @ vectors) @ vectors.T for vectors in self._vectors for span in clicked]
        features += [self._follows[last], *self._of_items]
        if self._has_groups:
            shares = 1, 1 / (1 + clicked[0].sum(axis=1, keepdims=True))
            features += [x * share for share in shares for x in self._of_groups[:, groups]]
        features.append(1)
        scores = expit(sum(w * values for w, values in zip(self._weights, features, strict=False)))
        scores = np.where(clicked[0], -np.inf, scores * self._worth)
        return self.items.to_numpy()[np.argsort(-scores, axis=1)[:, :k]]

    def _count(self, rows: pd.DataFrame) -> None:
        clicks, count = rows[rows.reward > 0], len(self.items)
        pairs = (clicks.user, clicks.item), (clicks.visit, clicks.item), (rows.user, rows.item)
        self._vectors = [_svd(*pair, count) for pair in pairs]
        follows = np.zeros((count + 1, count), np.float32)
        np.add.at(follows, (clicks["last"], clicks.item), clicks["last"] >= 0)
        self._follows = np.log1p(follows)
        shown, gained = (np.bincount(each.item, minlength=count) for each in (rows, clicks))
        rates = (gained + SMOOTHING * len(clicks) / len(rows)) / (shown + SMOOTHING)
        self._of_items = np.log([rates, (shown + 1) / shown.mean()])
        shown, gained = (np.zeros((rows.group.max() + 1, count)) for _ in range(2))
        np.add.at(shown, (rows.group, rows.item), 1)
        np.add.at(gained, (clicks.group, clicks.item), 1)
        suits = [_unit(gained @ vectors) @ vectors.T for vectors in self._vectors]
        self._of_groups = np.array(
            [*suits, np.log((gained + SMOOTHING * rates) / (shown + SMOOTHING) / rates)]
        )


def _svd(owners: pd.Series, items: pd.Series, count: int) -> np.ndarray:
    cells = sparse.csr_matrix((np.ones(len(items)), (owners, items)), (owners.max() + 1, count))
    scaled = cells.sqrt() @ sparse.diags((np.bincount(items, minlength=count) + 5) ** -0.5)
    _, values, axes = svds(scaled, DIMENSIONS, random_state=0)
    return _unit(axes.T * values)


def _regress(features: np.ndarray, clicked: pd.Series) -> np.ndarray:
    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        logits = features @ weights
        value = (np.logaddexp(0, logits) - labels * logits).sum() + weights @ weights / 2
        return value, (expit(logits) - labels) @ features + weights

    labels = clicked.to_numpy()
    return optimize.minimize(loss, np.zeros(features.shape[1]), jac=True, method="L-BFGS-B").x


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-9)
