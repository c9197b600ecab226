"""The served graph: from raw ids to a slate."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from ...models.checkpoint import Checkpoint
from ...models.data.filters import ItemFilters
from ...models.tracing import traced
from ..indexes.filter_index import FilterIndex
from ..indexes.index import ExactIndex, Index
from ..settings import ServingSettings
from .blocks import Blocks
from .candidates import QueryEncoder, excluded_rows
from .examples import parse_examples
from .exploration import TrialPool
from .request import RECOMMEND_INPUTS, Request, checked, default_request, never_empty, request_spec
from .retriever import PADDING, Candidates, Restriction, Retriever
from .slate import draw_slates, fresh_draws, inclusion_probabilities, own_draws, uniform_draws

# Below this, scores grow past what float64 can tell apart in a softmax.
MIN_TEMPERATURE = 1e-6
Slates = dict[str, tf.Tensor]


class SlateModule(tf.Module):
    """`index` holds the policy's vectors of the vocabulary rows `indexed_rows`, in that order."""

    def __init__(
        self,
        checkpoint: Checkpoint,
        index: Index,
        indexed_rows: Sequence[int] | np.ndarray,
        settings: ServingSettings,
        pool: TrialPool | None = None,
        filters: FilterIndex | None = None,
        blocked_file: str | None = None,
    ) -> None:
        super().__init__()
        self._checkpoint, self._lookup, self._pool = checkpoint, checkpoint.lookup, pool
        self._settings, self._size = settings, index.size
        self._encoder = QueryEncoder(checkpoint)
        rows = np.asarray(indexed_rows, np.int32)
        self.indexed_rows = tf.Variable(rows, trainable=False)
        self.item_ids = tf.Variable(checkpoint.vocabulary.item_ids, trainable=False)
        self.blocks = Blocks(blocked_file, index.size) if blocked_file else None
        self._retriever = Retriever(
            index,
            rows,
            len(checkpoint.vocabulary.items),
            filters or FilterIndex(ItemFilters(), index.size),
            settings.candidates,
            pool.rows.numpy() if pool else rows[:0],
            self.blocks,
        )

        spec = request_spec(self._lookup.context_columns)
        texts = [tf.TensorSpec([None, None], tf.string, name) for name in ("include", "require")]
        numbers, reals = tf.TensorSpec([None, None], tf.int32), tf.TensorSpec([None, None])
        draws, flag = tf.TensorSpec([None], tf.float64), tf.TensorSpec([], tf.bool)
        candidates = Candidates(reals, numbers, tf.TensorSpec([None, None], tf.bool))
        chances = {"rows": numbers, "scores": reals, "inclusion": tf.TensorSpec([None, None], tf.float64)}
        # The parts that the entry points share are each traced and stored once.
        self._queries = traced(self._encoder.__call__, [spec])
        self._weighed = traced(self._weigh, [spec, reals, numbers, candidates])
        self._drawn = traced(self._draw, [spec.k, chances, draws, tf.TensorSpec([], tf.int32)])
        self._plain = traced(lambda request, heeds: self._distribution(request, heeds, None), [spec, flag])
        self._narrowed = traced(self._restricted_distribution, [spec, *texts])

        self.serving_default = traced(self._serving_default, [spec.history])
        self.examples = traced(self._examples, [tf.TensorSpec([None], tf.string, "examples")])
        self.slates = traced(self._slates, spec)
        self.restricted_slates = traced(self._slates, [*spec, *texts])
        self.recommend = traced(self._recommend, spec[:RECOMMEND_INPUTS])
        # For evaluation, which judges the model and not what has been blocked since.
        self.distribution = traced(lambda *inputs: self._plain(checked(Request(*inputs)), False), spec)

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
        columns, repeats = self._lookup.context_columns, self._settings.allow_repeats
        request = default_request(never_empty(history), columns, repeats)
        draws = fresh_draws(tf.size(request.k))
        return self._drawn(request.k, self._plain(request, True), draws, tf.shape(history)[0])

    def _recommend(self, *inputs: tf.Tensor) -> Slates:
        defaults = default_request(inputs[0], self._lookup.context_columns, False)
        return self.slates(*inputs, *defaults[RECOMMEND_INPUTS:])

    def _examples(self, examples: tf.Tensor) -> Slates:
        contexts, repeats = list(self._checkpoint.vocabulary.contexts), self._settings.allow_repeats
        parsed = parse_examples(never_empty(examples), contexts, repeats)
        draws = own_draws(parsed.request.seed)
        return self._drawn(parsed.request.k, self._narrowed(*parsed), draws, tf.size(examples))

    def _slates(self, *inputs: tf.Tensor) -> Slates:
        """`inputs` are a Request's, and then any `include` and `require`."""
        filled, fields = list(map(never_empty, inputs)), len(Request._fields)
        request, lists = checked(Request(*filled[:fields])), filled[fields:]
        chances = self._narrowed(request, *lists) if lists else self._plain(request, True)
        return self._drawn(request.k, chances, uniform_draws(request.seed), tf.shape(inputs[0])[0])

    def _draw(self, k: tf.Tensor, chances: dict[str, tf.Tensor], draws: tf.Tensor, rows: tf.Tensor) -> Slates:
        """[rows, K] A slate that runs out of allowed items is padded with "", and zeros."""
        width = tf.reduce_max(self._slate_size(k)) * tf.sign(rows)
        positions, filled = draw_slates(chances["inclusion"], draws, width)
        if self._pool:
            # The pool's items are in no order.
            scores = tf.where(filled, tf.gather(chances["scores"], positions, batch_dims=1), -float("inf"))
            positions = tf.gather(positions, tf.math.top_k(scores, width).indices, batch_dims=1)
        chosen = {name: tf.gather(values, positions, batch_dims=1) for name, values in chances.items()}
        slates = {
            "items": tf.where(filled, tf.gather(self.item_ids, tf.maximum(chosen["rows"], 0)), ""),
            "scores": tf.where(filled, chosen["scores"], 0.0),
            "propensities": tf.where(filled, tf.cast(chosen["inclusion"], tf.float32), 0.0),
        }
        return {name: values[:rows] for name, values in slates.items()}

    def _restricted_distribution(
        self, request: Request, include: tf.Tensor, require: tf.Tensor
    ) -> dict[str, tf.Tensor]:
        listed = tf.where(include == "", PADDING, self._lookup.items(include))
        restriction = Restriction(listed, self._retriever.filters.encode(require))
        return self._distribution(request, tf.constant(True), restriction)

    def _distribution(
        self, request: Request, heeds_blocks: tf.Tensor, restriction: Restriction | None
    ) -> dict[str, tf.Tensor]:
        """The vocabulary rows, scores and chances of being in the slate of the best M, and then any pool."""
        query, excluded = self._queries(request), excluded_rows(request, self._lookup)
        wanted = tf.maximum(self._settings.candidates, self._slate_size(request.k))
        candidates = self._retriever(query, excluded, wanted, heeds_blocks, restriction)
        return self._weighed(request, query.vectors, excluded, candidates)

    def _weigh(
        self, request: Request, queries: tf.Tensor, excluded: tf.Tensor, candidates: Candidates
    ) -> dict[str, tf.Tensor]:
        k, (scores, rows, _) = self._slate_size(request.k), candidates
        # A K′ left to the settings keeps its share of the slate when a request changes K.
        default_k, default_greedy = self._settings.k, self._settings.k_greedy
        greedy = 3 * k // 4 if default_greedy is None else k * default_greedy // default_k
        k_greedy = tf.where(request.k_greedy < 0, greedy, request.k_greedy)

        trained = self._checkpoint.card.model.temperature
        temperature = tf.where(request.temperature < 0, trained, request.temperature)
        # A temperature of zero is the greedy policy, and keeps the trained scores.
        scale = tf.where(temperature > 0, trained / tf.maximum(temperature, MIN_TEMPERATURE), 1.0)[:, None]
        k_greedy = tf.where(temperature > 0, k_greedy, k)
        inclusion = inclusion_probabilities(scale * scores, k, k_greedy)
        if self._pool:
            scores, rows = self._pool.extend(queries, excluded, candidates)
            inclusion = tf.pad(inclusion, [[0, 0], [0, self._pool.rows.shape[0]]])
            # A mixture of two slates' chances is a slate's chances, so the propensities stay exact.
            sampled = tf.cast(tf.maximum(k - k_greedy, 0), tf.float64)
            share = tf.minimum(
                tf.math.divide_no_nan(self._settings.explore * tf.cast(k, tf.float64), sampled), 1
            )
            inclusion += share[:, None] * (self._pool.inclusion(scores, rows, k, k_greedy) - inclusion)
        return {"rows": rows, "scores": scale * scores, "inclusion": inclusion}

    def _slate_size(self, k: tf.Tensor) -> tf.Tensor:
        default = self._settings.k
        return tf.where(k < 0, default, tf.minimum(k, max(self._size, default)))
