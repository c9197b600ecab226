"""Which contexts and attributes say anything, by a permutation test. SGD would learn the others' noise."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from ..data.batches import Batch
from ..data.vocabulary import Vocabulary

MAX_IMPRESSIONS = 300_000
SHUFFLES, STANDARD_ERRORS = 24, 5.0
PRIOR_IMPRESSIONS = 10
LEAST_LASTING_SHARE, LEAST_USERS = 0.99, 20


class Impressions(NamedTuple):
    users: np.ndarray  # numbered from 0
    items: np.ndarray
    times: np.ndarray
    rewards: np.ndarray
    contexts: np.ndarray  # [impressions, columns]
    records: np.ndarray  # numbered from 0
    attributes: sparse.csr_matrix  # [records, terms]

    @classmethod
    def of(cls, batches: Iterable[Batch], vocabulary: Vocabulary) -> "Impressions":
        parts, attributes, first = [], [], 0
        for batch in batches:
            record, (owners, *terms) = batch.record.numpy(), map(np.asarray, batch.attributes)
            fields = batch.items, batch.times, batch.rewards, batch.contexts
            parts.append((batch.users.numpy()[record], *fields, first + record))
            shape = len(batch.users), vocabulary.attribute_size
            attributes.append(sparse.csr_matrix((terms[1], (owners, terms[0])), shape))
            first += len(batch.users)
        users, *rest = map(np.concatenate, zip(*parts, strict=True))
        return cls(pd.factorize(users)[0], *rest, sparse.vstack(attributes, "csr"))  # type: ignore[call-arg]


class Relevance(NamedTuple):
    liked: set[str]
    """The contexts that foretell which items earn a reward."""
    shown: set[str]
    """Those that foretell which items were shown."""
    attributes: set[str]
    lasting: list[str]
    """The contexts that never change for a user."""

    @classmethod
    def of(
        cls, sample: Impressions, vocabulary: Vocabulary, vectors: np.ndarray | None, has_critic: bool
    ) -> "Relevance":
        """A policy without a critic learns from which items were rewarded, however often they were shown."""
        items, rewards = len(vocabulary.items), sample.rewards.clip(-3, 3)
        sums, counts = (np.bincount(sample.items, weights, items) for weights in (rewards, None))
        surplus = (
            rewards
            - ((sums + PRIOR_IMPRESSIONS * rewards.mean()) / (counts + PRIOR_IMPRESSIONS))[sample.items]
        )
        outcomes = [surplus] if has_critic else [surplus, rewards]

        def foretells(terms: sparse.csr_matrix, units: np.ndarray, *values: np.ndarray) -> bool:
            shape = terms.shape[0], items
            cells = (sparse.csr_matrix((each, (units, sample.items)), shape) for each in values)
            return any(_are_alike(terms, view) for each in cells for view in _views(each, vectors))

        found = cls(set(), set(), set(), [])
        for name, rows in zip(vocabulary.contexts, sample.contexts.T, strict=True):
            # A user's impressions are not independent, so those that share a value count as one.
            keys, units = np.unique(sample.users * np.int64(2**31) + rows + 1, return_inverse=True)
            values = np.unique(keys % 2**31, return_inverse=True)[1]
            terms = sparse.csr_matrix((np.ones(len(keys)), (np.arange(len(keys)), values)))
            found.liked.update([name] * foretells(terms, units, *outcomes))
            found.shown.update([name] * foretells(terms, units, np.ones(len(units))))
            found.lasting.extend([name] * _is_lasting(sample, rows))
        of_users = sample.attributes[pd.Series(sample.records).groupby(sample.users).last()]
        for name in vocabulary.attributes:
            terms = of_users[:, rows_of({name}, vocabulary.attributes)]
            found.attributes.update([name] * foretells(terms, sample.users, *outcomes))
        return found


def rows_of(names: set[str], columns: dict[str, pa.Table]) -> np.ndarray:
    """Whether each row of the columns' embedding table is of one of these."""
    return np.repeat([name in names for name in columns], list(map(len, columns.values())) or 0).astype(bool)


def _views(cells: sparse.csr_matrix, vectors: np.ndarray | None) -> Iterator[sparse.csr_matrix]:
    """[units, any] In all, by taste and by item. Each shows some effects sooner than the others do."""
    for view in (cells.sum(axis=1), *([] if vectors is None else [cells @ vectors]), cells):
        view = sparse.csr_matrix(view)
        squares = np.ravel(view.power(2).sum(axis=1))
        yield sparse.diags((squares + squares.mean() + 1e-9) ** -0.5) @ view


def _are_alike(terms: sparse.csr_matrix, view: sparse.csr_matrix) -> bool:
    """Whether units that share a term have more in common than shuffled ones do."""
    totals, squares = (np.ravel(each.sum(axis=0)) for each in (terms, terms.power(2)))
    mean = np.ravel(view.mean(axis=0))
    along = view @ mean

    def between(order: np.ndarray) -> float:
        shuffled = terms[order].T.tocsr()
        lengths = np.ravel((shuffled @ view).power(2).sum(axis=1))
        return float(
            np.sum((lengths - 2 * totals * (shuffled @ along) + totals**2 * (mean @ mean)) / (squares + 1))
        )

    random, count = np.random.default_rng(0), terms.shape[0]
    by_chance = [between(random.permutation(count)) for _ in range(SHUFFLES)]
    return bool(between(np.arange(count)) > np.mean(by_chance) + STANDARD_ERRORS * np.std(by_chance) + 1e-6)


def _is_lasting(sample: Impressions, rows: np.ndarray) -> bool:
    known = pd.DataFrame({"value": rows, "time": sample.times})[rows >= 0]
    distinct = known.groupby(sample.users[rows >= 0]).nunique()
    values = distinct.value[distinct.time > 1]
    return len(values) >= LEAST_USERS and bool((values == 1).mean() >= LEAST_LASTING_SHARE)
