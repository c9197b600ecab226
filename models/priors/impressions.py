"""One pass over the training split, for the counts that the priors are made of."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.batches import sample_batches
from ..data.corpus import Corpus
from ..data.vocabulary import Lookup

MAX_SAMPLE = 10_000_000
IMPRESSIONS_A_BATCH = 1 << 16


@dataclass(frozen=True)
class Sightings:
    """For each item of the vocabulary, over the whole split. Times are epoch milliseconds."""

    first: np.ndarray
    last: np.ndarray
    records: np.ndarray
    """How many show it. One user's repeated impressions are not independent."""


@dataclass(frozen=True)
class Sample:
    """The impressions of the first users, who are a fair sample."""

    users: np.ndarray  # numbered from 0
    items: np.ndarray
    times: np.ndarray
    positions: np.ndarray
    returns: np.ndarray

    @cached_property
    def gains(self) -> np.ndarray:
        return self.returns > 0


def read_impressions(corpus: Corpus, lookup: Lookup) -> tuple[Sightings, Sample]:
    count, limits = len(corpus.vocabulary.items), np.iinfo(np.int64)
    seen = Sightings(np.full(count, limits.max), np.full(count, limits.min), np.zeros(count, np.int64))
    parts, sampled, last_name, last_user = [], 0, None, -1
    for batch in sample_batches(corpus, "train", np.inf, IMPRESSIONS_A_BATCH):
        items, times, record = lookup.items(batch.items).numpy(), batch.times.numpy(), batch.record.numpy()
        np.minimum.at(seen.first, items, times)
        np.maximum.at(seen.last, items, times)
        np.add.at(seen.records, np.unique(record.astype(np.int64) * count + items) % count, 1)
        if sampled < MAX_SAMPLE:
            names = batch.users.numpy()
            users = last_user + np.cumsum(
                np.append(names[0] != last_name, names[1:] != names[:-1]), dtype=np.int32
            )
            last_name, last_user, sampled = names[-1], users[-1], sampled + len(items)
            positions = batch.positions.numpy().astype(np.int32)
            parts.append((users[record], items, times, positions, batch.returns.numpy()))
    return seen, Sample(*map(np.concatenate, zip(*parts, strict=True)))
