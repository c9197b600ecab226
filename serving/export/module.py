"""The served graph: from raw ids to a slate."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from ...models.checkpoint import Checkpoint
from ...models.tracing import traced
from ..indexes.index import ExactIndex, Index
from ..settings import ServingSettings
from .candidates import best_allowed, excluded_rows, user_queries
from .exploration import TrialPool
from .request import Request, checked, default_request, never_empty, request_spec
from .slate import draw_slates, inclusion_probabilities, uniform_draws

# Below this, scores grow past what float64 can tell apart in a softmax.
MIN_TEMPERATURE = 1e-6
Slates = dict[str, tf.Tensor]


class SlateModule(tf.Module):
    """`index` holds the policy's vectors of the vocabulary rows `indexed_rows`, in that order."""

    def __init__(
        self,
        checkpoint: Checkpoint,
        index: Index,
        indexed_rows: Sequence[int],
        settings: ServingSettings,
        pool: TrialPool | None = None,
    ) -> None:
        super().__init__()
        self._pool = pool
        self._checkpoint, self._index, self._lookup = checkpoint, index, checkpoint.lookup
        # Only these weights are exported: the index holds the item vectors, and serving needs no β.
        self._weights = [*checkpoint.model.encoder.weights, *checkpoint.model.policy.contexts.weights]
        self.indexed_rows = tf.Variable(np.asarray(indexed_rows, np.int32), trainable=False)
        self._card, self._settings = checkpoint.card, settings
        self.item_ids = tf.Variable(checkpoint.vocabulary.item_ids, trainable=False)

        spec = request_spec(self._lookup.context_columns)
        self.serving_default = traced(self._serving_default, [spec.history])
        self.slates = traced(lambda *inputs: self._recommend(Request(*inputs)), spec)
        # In a signature, every event of a history is a like.
        self.recommend = traced(
            lambda *inputs: self.slates(*inputs, tf.ones_like(inputs[0], tf.float32)), spec[:-1]
        )
        self.distribution = traced(lambda *inputs: self._distribution(Request(*inputs)), spec)

    @classmethod
    def exact(
        cls, checkpoint: Checkpoint, settings: ServingSettings, queries: np.ndarray | None = None
    ) -> "SlateModule":
        """Searches the model's own vectors, so it follows them as they train. It explores given `queries`."""
        items = len(checkpoint.vocabulary.items)
        index = ExactIndex(checkpoint.model.policy.vectors, items)
        pool = None if queries is None else TrialPool.draw(checkpoint, range(items), queries, settings)
        return cls(checkpoint, index, range(items), settings, pool)

    def _serving_default(self, history: tf.Tensor) -> Slates:
        columns = self._lookup.context_columns
        return self.slates(*default_request(history, columns, self._settings.allow_repeats))

    def _recommend(self, request: Request) -> Slates:
        """[batch, K] A slate that runs out of allowed items is padded with "", and zeros."""
        rows, request = tf.shape(request.history)[0], never_empty(request)
        candidates = self.distribution(*request)
        width = tf.maximum(tf.reduce_max(self._slate_sizes(request)[0]), 0)
        positions, filled = draw_slates(candidates["inclusion"], uniform_draws(request.seed), width)
        if self._pool:
            # The pool's items are in no order.
            scores = tf.where(filled, tf.gather(candidates["scores"], positions, batch_dims=1), -float("inf"))
            positions = tf.gather(positions, tf.argsort(-scores, stable=True), batch_dims=1)
        chosen = {
            name: tf.gather(values, positions, batch_dims=1)[:rows] for name, values in candidates.items()
        }
        filled = filled[:rows]
        return {
            "items": tf.where(filled, tf.gather(self.item_ids, tf.maximum(chosen["rows"], 0)), ""),
            "scores": tf.where(filled, chosen["scores"], 0.0),
            "propensities": tf.where(filled, tf.cast(chosen["inclusion"], tf.float32), 0.0),
        }

    def _distribution(self, request: Request) -> dict[str, tf.Tensor]:
        """The vocabulary rows, scores and chances of being in the slate of the best M, and then any pool."""
        request = checked(request)
        k, k_greedy = self._slate_sizes(request)
        queries, excluded = user_queries(self._checkpoint, request), excluded_rows(request, self._lookup)
        wanted = tf.maximum(self._settings.candidates, k)
        scores, rows = best_allowed(self._index, self.indexed_rows, queries, excluded, wanted)

        trained = self._card.model.temperature
        temperature = tf.where(request.temperature < 0, trained, request.temperature)
        # A temperature of zero is the greedy policy, and keeps the trained scores.
        scale = tf.where(temperature > 0, trained / tf.maximum(temperature, MIN_TEMPERATURE), 1.0)[:, None]
        k_greedy = tf.where(temperature > 0, k_greedy, k)
        inclusion = inclusion_probabilities(scale * scores, k, k_greedy)
        if self._pool:
            scores, rows = self._pool.extend(queries, excluded, scores, rows)
            inclusion = tf.pad(inclusion, [[0, 0], [0, self._pool.rows.shape[0]]])
            # A mixture of two slates' chances is a slate's chances, so the propensities stay exact.
            sampled = tf.cast(tf.maximum(k - k_greedy, 0), tf.float64)
            share = tf.minimum(
                tf.math.divide_no_nan(self._settings.explore * tf.cast(k, tf.float64), sampled), 1
            )
            inclusion += share[:, None] * (self._pool.inclusion(scores, rows, k, k_greedy) - inclusion)
        return {"rows": rows, "scores": scale * scores, "inclusion": inclusion}

    def _slate_sizes(self, request: Request) -> tuple[tf.Tensor, tf.Tensor]:
        """K and K′. A K′ left to the settings keeps its share of the slate when a request changes K."""
        default_k, default_greedy = self._settings.k, self._settings.k_greedy
        k = tf.where(request.k < 0, default_k, tf.minimum(request.k, max(self._index.size, default_k)))
        greedy = 3 * k // 4 if default_greedy is None else k * default_greedy // default_k
        return k, tf.where(request.k_greedy < 0, greedy, request.k_greedy)
