"""One pass over the training split, for the counts that the priors are made of."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import tensorflow as tf

from ..data.batches import Batch, encoded_batches, user_terms
from ..data.corpus import Corpus
from ..data.return_scale import ReturnScale
from ..data.vocabulary import Lookup
from ..layers.windows import WINDOWS, Past

MAX_SAMPLE = 10_000_000
IMPRESSIONS_A_BATCH = 1 << 16
# With fewer impressions than this share from any other recommender, our own slates are all there is to go by.
MIN_OTHERS_SHARE = 0.02


@dataclass(frozen=True)
class Sightings:
    """For each item of the vocabulary, over the whole split. Times are epoch milliseconds."""

    first: np.ndarray
    last: np.ndarray
    records: np.ndarray
    """How many show it. One user's repeated impressions are not independent."""


@dataclass(frozen=True)
class Sample:
    """The impressions of the first users, who are a fair sample, in order. Rewards and returns are scaled."""

    users: np.ndarray  # numbered from 0
    items: np.ndarray
    times: np.ndarray
    positions: np.ndarray
    rewards: np.ndarray
    returns: np.ndarray
    user_terms: np.ndarray
    pages: np.ndarray  # numbered from 0
    starts: np.ndarray  # [pages, WINDOWS] in `events`
    ends: np.ndarray  # [pages]
    events: np.ndarray
    """The items of all the records' reactions, end to end."""
    signs: np.ndarray
    """Of the events: −1 for a dislike, and 1 for a like."""
    repeats: np.ndarray
    """Whether the item is among the likes of its history."""
    runs: np.ndarray
    is_own: np.ndarray
    """Whether one of our models chose the item. That it did so is no news to the next one."""

    @cached_property
    def gains(self) -> np.ndarray:
        return self.rewards > 0

    def likes(self) -> tuple[np.ndarray, np.ndarray]:
        """The user and the item of each like in the histories."""
        (liked,) = np.nonzero(self.signs > 0)
        pages = np.searchsorted(self.starts[:, 0], liked, "right") - 1
        return self.users[np.searchsorted(self.pages, pages)], self.events[liked]

    def matches(self, vectors: np.ndarray | None) -> np.ndarray:
        """[2, impressions, WINDOWS] The sum of each window's vectors times the item's, and times itself."""
        found = np.zeros((2, len(self.items), WINDOWS), np.float32)
        for first in range(0, 0 if vectors is None else len(self.items), IMPRESSIONS_A_BATCH):
            assert vectors is not None
            part = slice(first, first + IMPRESSIONS_A_BATCH)
            pages, page = np.unique(self.pages[part], return_inverse=True)
            starts, ends = self.starts[pages], self.ends[pages, None]
            events = slice(starts.min(), ends.max())
            sums = np.pad(
                np.cumsum(vectors[self.events[events]] * self.signs[events, None], 0), [(1, 0), (0, 0)]
            )
            sums = sums[ends - events.start] - sums[starts - events.start]
            found[0, part] = np.einsum("nwd,nd->nw", sums[page], vectors[self.items[part]])
            found[1, part] = np.einsum("nwd,nwd->nw", sums, sums)[page]
        return found


def read_impressions(
    corpus: Corpus, lookup: Lookup, scale: ReturnScale, first_served: int | None = None
) -> tuple[Sightings, Sample, int]:
    """Only what was served after `first_served` is of this line of models. With none, the logs say when."""
    count, limits = len(corpus.vocabulary.items), np.iinfo(np.int64)
    seen = Sightings(np.full(count, limits.max), np.full(count, limits.min), np.zeros(count, np.int64))
    batches = _sighted(encoded_batches(corpus, "train", lookup, scale, np.inf, IMPRESSIONS_A_BATCH), seen)
    parts, pages, events, last_name, last_user = [], 0, 0, None, -1
    for batch in batches:
        names, record, lengths = batch.users.numpy(), batch.record.numpy(), batch.history_length.numpy()
        users = last_user + np.cumsum(np.append(names[0] != last_name, names[1:] != names[:-1]), dtype="i4")
        is_first = np.append(True, (np.diff(record) != 0) | (np.diff(lengths) != 0))
        page = np.cumsum(is_first, dtype="i4") - 1
        past = Past.of(batch.history, record[is_first], lengths[is_first], batch.times[is_first])
        history, starts, ends = past.reactions
        repeats = np.any(past.reactions.likes().numpy()[page] == batch.items.numpy()[:, None], axis=1)
        of_rows = batch.items, batch.times, tf.cast(batch.positions, tf.int32), batch.rewards, batch.returns
        of_past = events + starts, events + ends, history.items, tf.cast(tf.sign(history.rewards), tf.int8)
        # A logged propensity of 1 marks our slates, which have greedy slots, in logs of any other making.
        marks = batch.is_ours, np.bincount(page, batch.is_certain)[page] > 0
        parts.append(
            (
                users[record],
                *of_rows,
                user_terms(batch, scale.gain_rate),
                pages + page,
                *of_past,
                repeats,
                past.runs.numpy()[page].astype("i1"),
                *marks,
            )
        )
        last_name, last_user = names[-1], users[-1]
        pages, events = pages + len(ends), events + len(history.items)
    *columns, is_ours, is_certain = map(np.concatenate, zip(*parts, strict=True))
    times = columns[2]
    if first_served is None:
        # Propensities of 1 that are there from the start are just as likely another recommender's.
        began = times[is_certain].min(initial=times.max())
        is_own = is_ours | is_certain & ((times < began).mean() > MIN_OTHERS_SHARE)
        is_own &= (~is_own).mean() > MIN_OTHERS_SHARE
        first_served = int(times[is_own].min(initial=times.max() + 1)) - 1
    columns.append((is_ours | is_certain) & (times > first_served))
    return seen, Sample(*columns), first_served


def _sighted(batches: Iterator[Batch], seen: Sightings) -> Iterator[Batch]:
    """Those of the sample. All are counted in `seen`."""
    count, sampled = len(seen.first), 0
    for batch in batches:
        items, times = batch.items.numpy(), batch.times.numpy()
        np.minimum.at(seen.first, items, times)
        np.maximum.at(seen.last, items, times)
        np.add.at(seen.records, np.unique(batch.record.numpy().astype(np.int64) * count + items) % count, 1)
        if sampled < MAX_SAMPLE:
            yield batch
        sampled += len(items)
