"""One pass over the training split, for the counts that the priors are made of."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import tensorflow as tf

from ..data.batches import sample_batches
from ..data.corpus import Corpus
from ..data.vocabulary import UNKNOWN, Lookup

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
    is_own: np.ndarray
    """Whether one of our models chose the item. That it did so is no news to the next one."""
    records: np.ndarray  # numbered from 0
    history_starts: np.ndarray  # in `events`
    history_lengths: np.ndarray
    events: np.ndarray
    """The items of all the records' histories, end to end."""
    signs: np.ndarray
    """Of the events: −1 for a dislike, 1 for a like, and 0 for an item that is unknown."""

    @cached_property
    def gains(self) -> np.ndarray:
        return self.returns > 0

    def likes(self) -> tuple[np.ndarray, np.ndarray]:
        """The user and the item of each like in the histories."""
        (liked,) = np.nonzero(self.signs > 0)
        return self.users[np.searchsorted(self.history_starts, liked, "right") - 1], self.events[liked]

    def matches(self, vectors: np.ndarray | None) -> np.ndarray:
        """[2, impressions] The sum of each history's vectors times the item's, and its squared length."""
        found = np.zeros((2, len(self.items)), np.float32)
        if vectors is None:
            return found
        for first in range(0, len(self.items), IMPRESSIONS_A_BATCH):
            part = slice(first, first + IMPRESSIONS_A_BATCH)
            starts, ends = self.history_starts[part], self.history_starts[part] + self.history_lengths[part]
            events = slice(starts[0], ends.max())
            sums = np.pad(
                np.cumsum(vectors[self.events[events]] * self.signs[events, None], axis=0), [(1, 0), (0, 0)]
            )
            sums = sums[ends - events.start] - sums[starts - events.start]
            found[:, part] = [
                np.einsum("nd,nd->n", sums, other) for other in (vectors[self.items[part]], sums)
            ]
        return found


def read_impressions(
    corpus: Corpus, lookup: Lookup, first_served: float = np.inf
) -> tuple[Sightings, Sample]:
    """What was served before `first_served` is not of this line of models, which must learn from it."""
    count, limits = len(corpus.vocabulary.items), np.iinfo(np.int64)
    seen = Sightings(np.full(count, limits.max), np.full(count, limits.min), np.zeros(count, np.int64))
    parts, sampled, records, events, last_name, last_user = [], 0, 0, 0, None, -1
    for batch in sample_batches(corpus, "train", np.inf, IMPRESSIONS_A_BATCH):
        items, times, record = lookup.items(batch.items).numpy(), batch.times.numpy(), batch.record.numpy()
        np.minimum.at(seen.first, items, times)
        np.maximum.at(seen.last, items, times)
        np.add.at(seen.records, np.unique(record.astype(np.int64) * count + items) % count, 1)
        if sampled >= MAX_SAMPLE:
            continue
        names = batch.users.numpy()
        users = last_user + np.cumsum(
            np.append(names[0] != last_name, names[1:] != names[:-1]), dtype=np.int32
        )
        history = tf.RaggedTensor.from_tensor(
            batch.history.items, tf.math.segment_max(batch.history_length, record)
        )
        rows = lookup.items(history.values).numpy()
        is_dislike = (
            tf.RaggedTensor.from_tensor(batch.history.rewards, history.row_lengths()).values.numpy() < 0
        )
        signs = (np.where(is_dislike, -1, 1) * (rows != UNKNOWN)).astype(np.int8)
        parts.append(
            (
                users[record],
                items,
                times,
                batch.positions.numpy().astype(np.int32),
                batch.returns.numpy(),
                (batch.is_ours.numpy() | _has_greedy_slot(record, times, batch.is_certain.numpy()))
                & (times > first_served),
                records + record,
                events + history.row_starts().numpy()[record],
                batch.history_length.numpy(),
                rows,
                signs,
            )
        )
        last_name, last_user = names[-1], users[-1]
        sampled, records, events = sampled + len(items), records + len(names), events + len(rows)
    return seen, Sample(*map(np.concatenate, zip(*parts, strict=True)))


def _has_greedy_slot(record: np.ndarray, times: np.ndarray, is_certain: np.ndarray) -> np.ndarray:
    """Of each impression's page. A logged propensity of 1 marks our slates in logs of any other making."""
    page = np.cumsum(np.append(False, (np.diff(record) != 0) | (np.diff(times) != 0)))
    return np.bincount(page, is_certain)[page] > 0
