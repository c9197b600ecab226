"""Streams trajectory records as batches. Impressions are flat, so no softmax is spent on padding."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ...common.errors import InputError
from ..tracing import traced, unconverted
from .corpus import Corpus
from .return_scale import ReturnScale, is_skip
from .trajectory import FEATURES, UNSIZED
from .vocabulary import UNKNOWN, Lookup

SHUFFLE_RECORDS = 20_000
MIN_STEPS_AN_EPOCH, MIN_STEPS_AN_UPDATE = 100, 20
MIN_BATCH_SIZE = 32
IMPRESSIONS_A_BATCH = 2048
MAX_VALIDATION_IMPRESSIONS = 100_000
# Requests may come without contexts or times, so the model must also be trained without them.
HIDDEN_CONTEXT_SHARE = 0.25
# Band 0 is for an unknown position. Past 16, neighbours share a band.
POSITION_EDGES = [*range(17), *np.rint(16 * 2 ** (np.arange(1, 25) / 4)).astype(int).tolist()]
PRIOR_EVENTS = 2.0
_DTYPES = {"text": tf.string, "integer": tf.int64, "real": tf.float32}


class History(NamedTuple):
    """Events, oldest first and padded at the end. Ids are text, or rows after `encode`."""

    items: tf.Tensor  # [records, events]
    times: tf.Tensor  # [records, events] epoch milliseconds; 0 is unknown
    contexts: tf.Tensor  # [records, events, columns]
    rewards: tf.Tensor  # [records, events] as logged: a like, ignored, or a dislike

    def without_skips(self, below: float) -> "History":
        """They count as ignored."""
        return self._replace(rewards=tf.where(is_skip(self.rewards, below), 0.0, self.rewards))


class Batch(NamedTuple):
    """Trajectories. Every field after `history` has one row per impression."""

    users: tf.Tensor  # [records]
    attributes: Any  # [records, any] text, or Terms after `encode`
    history: History
    record: tf.Tensor
    history_length: tf.Tensor
    items: tf.Tensor
    times: tf.Tensor
    request_times: tf.Tensor  # the same, but 0 where training hides them
    contexts: tf.Tensor
    rewards: tf.Tensor
    returns: tf.Tensor
    logged_behaviour: tf.Tensor  # the logged propensity as a share of the page's slots; 0 if none
    positions: tf.Tensor  # -1 is unknown
    is_ours: tf.Tensor  # whether it is from our slate log
    is_certain: tf.Tensor  # whether its logged propensity is 1


def read_batches(files: Sequence[str], context_columns: int, records_per_batch: int) -> Iterator[Batch]:
    """Batches with raw ids, in the order of the files."""
    return map(_parser(context_columns), _records(files).batch(records_per_batch))


@functools.cache
def _parser(context_columns: int) -> Callable[[tf.Tensor], Batch]:
    """A run reads many samples, and `Dataset.map` would trace and optimise its function for each."""
    return traced(lambda records: parse(records, context_columns), [tf.TensorSpec([None], tf.string)])


def training_batches(
    corpus: Corpus, lookup: Lookup, batch_size: int, scale: ReturnScale, seed: int, share: tuple[int, int]
) -> tuple[tf.data.Dataset, int]:
    """Encoded batches, and the steps of an epoch. `share` is this worker's number, and how many there are."""
    split, (worker, workers) = corpus.summary.splits["train"], share
    fewest = MIN_STEPS_AN_UPDATE if corpus.summary.is_update else MIN_STEPS_AN_EPOCH
    impressions = min(batch_size, max(MIN_BATCH_SIZE, split.impressions // fewest))
    records = max(math.ceil(impressions * split.records / split.impressions), workers)
    steps = split.records // records + (split.records % records >= workers)
    if not steps:
        raise InputError(f"The logs are too few to share among {workers} workers. Unset TF_CONFIG.")

    def prepare(serialised: tf.Tensor) -> Batch:
        return _prepared(parse(serialised[worker::workers], lookup.context_columns), lookup, scale)

    # Ingestion orders users by hash, so a bounded shuffle is enough.
    shuffled = _records(corpus.files("train")).shuffle(SHUFFLE_RECORDS, seed=seed)
    return shuffled.batch(records).take(steps).map(unconverted(prepare)).prefetch(2), steps


def encoded_batches(
    corpus: Corpus,
    split: str,
    lookup: Lookup,
    scale: ReturnScale,
    most: float,
    size: int = IMPRESSIONS_A_BATCH,
) -> Iterator[Batch]:
    """A sample of the split, as training has it."""
    return (_prepared(batch, lookup, scale) for batch in sample_batches(corpus, split, most, size))


def sample_batches(
    corpus: Corpus, split: str, max_impressions: float, size: int = IMPRESSIONS_A_BATCH
) -> Iterator[Batch]:
    """With raw ids. Users are in hash order, so the first ones are a fair sample."""
    summary, impressions = corpus.summary.splits[split], 0
    records = max(1, size * summary.records // max(summary.impressions, 1))
    for batch in read_batches(corpus.files(split), len(corpus.vocabulary.contexts), records):
        yield batch
        impressions += len(batch.items)
        if impressions >= max_impressions:
            return


def batch_spec(batch: Batch) -> Batch:
    """Of any batch like it. Only the number of context columns is fixed."""
    spec = tf.nest.map_structure(
        lambda values: tf.TensorSpec([None] * values.shape.rank, values.dtype), batch
    )
    columns, dtype = batch.contexts.shape[1], batch.contexts.dtype
    history = spec.history._replace(contexts=tf.TensorSpec([None, None, columns], dtype))
    return spec._replace(history=history, contexts=tf.TensorSpec([None, columns], dtype))


def _prepared(batch: Batch, lookup: Lookup, scale: ReturnScale) -> Batch:
    history, returns = batch.history.without_skips(scale.skips.below), scale(batch.returns, batch.rewards)
    return encode(batch._replace(history=history, rewards=scale(batch.rewards), returns=returns), lookup)


def _records(files: Sequence[str]) -> tf.data.Dataset:
    options = tf.data.Options()
    # There is nothing to tune, and the end of a pass would wait up to seconds for the tuner's thread.
    options.autotune.enabled = False
    options.experimental_optimization.apply_default_optimizations = False
    return tf.data.TFRecordDataset(tf.constant(list(files), tf.string), "GZIP").with_options(options)


def parse(records: tf.Tensor, context_columns: int) -> Batch:
    spec = {
        name: tf.io.RaggedFeature(_DTYPES[kind], row_splits_dtype=tf.int32) for name, kind in FEATURES.items()
    }
    features = tf.io.parse_example(records, spec)
    flat = {name: feature.values for name, feature in features.items()}
    history = features["history_item"]
    shape = [history.nrows(), tf.maximum(tf.reduce_max(history.row_lengths()), 1)]
    history_contexts = features["history_context"].to_tensor(shape=[shape[0], shape[1] * context_columns])
    return Batch(
        users=flat["user"],
        attributes=tf.ensure_shape(features["attributes"].to_tensor(), [None, None]),
        history=History(
            items=history.to_tensor(shape=shape),
            times=features["history_time"].to_tensor(shape=shape),
            contexts=tf.reshape(history_contexts, [*shape, context_columns]),
            rewards=features["history_reward"].to_tensor(UNSIZED, shape=shape),
        ),
        record=features["item"].value_rowids(),
        history_length=tf.cast(flat["history_length"], tf.int32),
        items=flat["item"],
        times=flat["time"],
        request_times=flat["time"],
        contexts=tf.reshape(flat["context"], [tf.size(flat["item"]), context_columns]),
        rewards=flat["reward"],
        returns=flat["return"],
        logged_behaviour=flat["propensity"] / tf.cast(flat["page_size"], tf.float32),
        positions=_or_blanks(flat["position"], flat["item"], -1),
        is_ours=_or_blanks(flat["version"], flat["item"], 0) > 0,
        is_certain=flat["propensity"] == 1,
    )


def _or_blanks(values: tf.Tensor, items: tf.Tensor, blank: int) -> tf.Tensor:
    """Records of an earlier format lack the feature."""
    return tf.pad(values, [[0, tf.size(items) - tf.size(values)]], constant_values=blank)


def encode_history(history: History, lookup: Lookup) -> History:
    return history._replace(items=lookup.items(history.items), contexts=lookup.contexts(history.contexts))


def encode(batch: Batch, lookup: Lookup) -> Batch:
    """Replace raw ids with embedding rows."""
    return batch._replace(
        attributes=lookup.attributes(batch.attributes),
        history=encode_history(batch.history, lookup),
        items=lookup.items(batch.items),
        contexts=lookup.contexts(batch.contexts),
    )


def hide_some_contexts(batch: Batch, seed: tf.Tensor) -> Batch:
    """Hide, each on its own, a share of the records' attributes, and past and present contexts and times."""
    draws = tf.random.stateless_uniform([5, tf.size(batch.users)], seed)
    past, times, request, now, user = tf.unstack(draws < HIDDEN_CONTEXT_SHARE, 5)
    terms = batch.attributes
    history = batch.history._replace(
        contexts=tf.where(past[:, None, None], UNKNOWN, batch.history.contexts),
        times=tf.where(times[:, None], tf.zeros([], tf.int64), batch.history.times),
    )
    return batch._replace(
        attributes=terms._replace(weights=tf.where(tf.gather(user, terms.owners), 0.0, terms.weights)),
        history=history,
        contexts=tf.where(tf.gather(request, batch.record)[:, None], UNKNOWN, batch.contexts),
        request_times=batch.times * tf.cast(~tf.gather(now, batch.record), tf.int64),
    )


def position_bands(positions: np.ndarray) -> np.ndarray:
    return np.digitize(positions, POSITION_EDGES)


def user_terms(batch: Batch, gain_rate: float) -> tf.Tensor:
    """[impressions, 2] What the user has to do with a gain, for which the items must not get the credit.

    The first is how little the state knows: the old recommender may know a new user well, so what it shows
    gains with no match that we can see. The second is the log-odds of a gain among the record's other
    impressions, against everyone's: some people click on everything.
    """
    reacted = tf.pad(tf.cumsum(tf.abs(tf.sign(batch.history.rewards)), axis=1), [[0, 0], [1, 0]])
    reacted = tf.gather_nd(reacted, tf.stack([batch.record, batch.history_length], axis=1))
    gains, rate = tf.cast(batch.rewards > 0, tf.float32), min(max(gain_rate, 1e-6), 0.999)
    outcomes = tf.stack([gains, 1 - gains], axis=1)
    others = tf.gather(tf.math.segment_sum(outcomes, batch.record), batch.record) - outcomes
    prior = PRIOR_EVENTS / min(rate, 1 - rate) * np.array([rate, 1 - rate], np.float32)
    odds = tf.linalg.matvec(tf.math.log1p(others / prior), [1.0, -1.0])
    return tf.stack([PRIOR_EVENTS / (PRIOR_EVENTS + reacted), odds], axis=1)
