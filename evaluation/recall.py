"""The gate's check that an export's index finds the best items."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..models.checkpoint import Checkpoint
from ..serving.export.candidates import QueryEncoder, best_allowed
from ..serving.export.request import Request
from ..serving.indexes.index import BlockwiseIndex
from ..serving.indexes.tuning import share_as_good
from ..serving.releases.loading import ServedModel
from ..serving.releases.manifest import Manifest
from .holdout import Holdout
from .measure import served_policy
from .results import Check

# Recall is tuned on one sample of users and checked on another.
RECALL_ALLOWANCE = 0.1
RECALL_QUERIES = 256


class Retrieved(NamedTuple):
    """What an export found for some held-out users. It outlives the export, which may be large."""

    manifest: Manifest
    request: Request
    rows: tf.Tensor
    indexed_rows: tf.Tensor

    @classmethod
    def by(cls, model: ServedModel, holdout: Holdout) -> "Retrieved":
        request = served_policy(model).adapt(holdout.chunks[0].request, holdout.contexts)
        step = -(-len(request.k) // RECALL_QUERIES)
        request = tf.nest.map_structure(lambda values: values[::step], request)
        rows = model.module.distribution(*request)["rows"]
        return cls(model.manifest, request, rows, model.module.indexed_rows.read_value())


def check_recall(flavours: Sequence[Retrieved], checkpoint: Checkpoint, target: float) -> Iterator[Check]:
    """Against the trained weights, so it also fails an index of other embeddings than the final ones.

    The flavours were asked the same, so one exact search serves them all.
    """
    manifest, request, _, indexed_rows = flavours[0]
    vectors, query = checkpoint.model.policy.vectors, QueryEncoder(checkpoint)(request)
    exact, _ = best_allowed(
        BlockwiseIndex(vectors, indexed_rows.numpy()),
        indexed_rows,
        query.vectors,
        query.excluded,
        tf.fill(request.k.shape, manifest.serving.candidates),
    )
    for found in flavours:
        # The rest are the items to try, which did not come from the index.
        rows = found.rows[:, : exact.shape[1] + query.followers.rows.shape[1]]
        scores = tf.einsum("bd,bmd->bm", query.vectors, tf.gather(vectors, tf.maximum(rows, 0)))
        scores = np.sort(np.where(rows >= 0, scores, -np.inf))[:, -exact.shape[1] :]
        recall = share_as_good(scores, exact.numpy())
        flavour, needed = found.manifest.flavour, target - RECALL_ALLOWANCE
        detail = f"The {flavour} index finds {recall:.1%} of the best items; {needed:.0%} is needed."
        yield Check(name="Index recall", passed=recall >= needed, detail=detail)
