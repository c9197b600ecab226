"""Held-out trajectories, as the requests that a server would have had and what then happened."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import tensorflow as tf

from ..models.checkpoint import Checkpoint
from ..models.data.batches import Batch, sample_batches
from ..models.data.corpus import Corpus
from ..models.tracing import traced
from ..serving.export.candidates import QueryEncoder, UserQuery
from ..serving.export.request import Request, default_request, request_spec
from ..serving.indexes.tuning import TUNING_QUERIES

TUNING_IMPRESSIONS = 30_000


@dataclass(frozen=True)
class Chunk:
    batch: Batch
    request: Request
    """One row for each distinct state and context in the batch."""
    request_row: np.ndarray  # [impressions]


@dataclass(frozen=True)
class Holdout:
    """Arrays have one entry for each impression, in the order of the chunks."""

    contexts: list[str]
    chunks: list[Chunk]
    users: np.ndarray  # numbered from 0
    items: np.ndarray  # UTF-8 bytes
    times: np.ndarray  # epoch milliseconds
    rewards: np.ndarray
    returns: np.ndarray
    logged_behaviour: np.ndarray

    @cached_property
    def states(self) -> np.ndarray:
        """Each impression's row in the chunks' requests, laid end to end."""
        firsts = np.cumsum([0, *(len(chunk.request.k) for chunk in self.chunks)])
        return np.concatenate(
            [first + chunk.request_row for first, chunk in zip(firsts, self.chunks, strict=False)]
        )

    @cached_property
    def reactions(self) -> np.ndarray:
        """How many each impression's history has."""
        requests = (chunk.request for chunk in self.chunks)
        counts = [np.sum((each.history != "") & (each.history_rewards != 0), axis=1) for each in requests]
        return np.concatenate(counts)[self.states]

    def column(self, field: str) -> np.ndarray:
        """A field of the batches."""
        return np.concatenate([getattr(chunk.batch, field).numpy() for chunk in self.chunks])

    @classmethod
    def for_testing(cls, corpus: Corpus, max_impressions: int) -> tuple["Holdout", list[str]]:
        """The `test` split, or failing that the training rows and a note that says so."""
        if held_out := cls.read(corpus, "test", max_impressions):
            return held_out, []
        trained_on = cls.read(corpus, "train", max_impressions)
        assert trained_on, "ingestion leaves no corpus without training rows"
        return trained_on, ["Nothing is held out for testing, so these figures are on training data."]

    @classmethod
    def read(cls, corpus: Corpus, split: str, max_impressions: int) -> "Holdout | None":
        """None if the split is empty."""
        contexts = list(corpus.vocabulary.contexts)
        chunks = [_chunk(batch, len(contexts)) for batch in sample_batches(corpus, split, max_impressions)]
        if not chunks:
            return None
        batches = [chunk.batch for chunk in chunks]
        names = np.concatenate([batch.users.numpy()[batch.record.numpy()] for batch in batches])
        return cls(
            contexts,
            chunks,
            users=np.cumsum(np.append(False, names[1:] != names[:-1])),
            items=np.concatenate([batch.items.numpy() for batch in batches]),
            times=np.concatenate([batch.times for batch in batches]),
            rewards=np.concatenate([batch.rewards for batch in batches], dtype=np.float64),
            returns=np.concatenate([batch.returns for batch in batches], dtype=np.float64),
            logged_behaviour=np.concatenate([batch.logged_behaviour for batch in batches], dtype=np.float64),
        )


def select_contexts(values: tf.Tensor, given: Sequence[str], wanted: Sequence[str]) -> tf.Tensor:
    """[..., given] to [..., max(wanted, 1)], by name. A column that is not given is unknown."""
    unknown = tf.fill(tf.shape(values)[:-1], "")
    columns = [values[..., given.index(name)] if name in given else unknown for name in wanted]
    return tf.stack(columns or [unknown], axis=-1)


def query_encoder(checkpoint: Checkpoint) -> Callable[[Request], UserQuery]:
    spec = request_spec(checkpoint.lookup.context_columns)
    return traced(QueryEncoder(checkpoint).__call__, [spec])


def with_contexts(request: Request, given: Sequence[str], wanted: Sequence[str]) -> Request:
    """For a model that may have been trained on other contexts."""
    return request._replace(
        history_contexts=select_contexts(request.history_contexts, given, wanted),
        context=select_contexts(request.context, given, wanted),
    )


def sample_queries(checkpoint: Checkpoint, corpus: Corpus) -> np.ndarray:
    """Index queries for real states: of held-out users, topped up from training if those are few."""
    queries: list[np.ndarray] = []
    encode = query_encoder(checkpoint)
    for split in ("eval", "train"):
        if sum(map(len, queries)) < 2 * TUNING_QUERIES and (
            holdout := Holdout.read(corpus, split, TUNING_IMPRESSIONS)
        ):
            queries += [encode(chunk.request).vectors.numpy() for chunk in holdout.chunks]
    return np.random.default_rng(0).permutation(np.concatenate(queries))[: 2 * TUNING_QUERIES]


def _chunk(batch: Batch, context_columns: int) -> Chunk:
    contexts = [tf.unique(batch.contexts[:, column]).idx for column in range(context_columns)]
    keys = np.stack([batch.record, batch.history_length, *contexts], axis=1)
    _, first, request_row = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    history = tf.nest.map_structure(lambda values: tf.gather(values, keys[first, 0]), batch.history)
    earlier = tf.sequence_mask(keys[first, 1], history.items.shape[1])
    request = default_request(tf.where(earlier, history.items, ""), context_columns, allow_repeats=False)
    time = tf.gather(batch.times, first)
    request = request._replace(history_times=history.times, history_rewards=history.rewards, time=time)
    request = request._replace(attributes=tf.gather(batch.attributes, keys[first, 0]))
    if context_columns:
        request = request._replace(
            history_contexts=history.contexts, context=tf.gather(batch.contexts, first)
        )
    return Chunk(batch, request, request_row)
