"""The served graph: from raw ids to a slate."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from ...models.checkpoint import Checkpoint
from ...models.data.filters import ItemFilters
from ...models.data.vocabulary import UNKNOWN
from ...models.tracing import traced
from ..indexes.filter_index import Caps, FilterIndex
from ..indexes.index import ExactIndex, Index, best_first
from ..settings import ServingSettings
from .blocks import Blocks
from .candidates import QueryEncoder, UserQuery, dots
from .caps import within_caps
from .examples import parse_examples
from .exploration import TrialPool
from .request import RECOMMEND_INPUTS, Request, checked, default_request, never_empty, request_spec
from .retriever import PADDING, Candidates, Restriction, Retriever
from .similar import SimilarItems
from .slate import draw_slates, fresh_draws, inclusion_probabilities, own_draws, uniform_draws
from .variety import marginal_scores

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

        self._neighbours = SimilarItems(checkpoint, self._retriever)

        spec = request_spec(self._lookup.context_columns)
        texts = [tf.TensorSpec([None, None], tf.string, name) for name in ("include", "require")]
        numbers, reals = tf.TensorSpec([None, None], tf.int32), tf.TensorSpec([None, None])
        chances = {"rows": numbers, "scores": reals, "inclusion": tf.TensorSpec([None, None], tf.float64)}
        draws, flag = tf.TensorSpec([None], tf.float64), tf.TensorSpec([], tf.bool)

        # The parts that the entry points share are each traced and stored once.
        self._queries = traced(self._encoder.__call__, [spec])
        self._chances = traced(self._distribution, [spec, *texts, flag])
        self._drawn = traced(self._draw, [spec.k, chances, draws, tf.TensorSpec([], tf.int32)])

        self.serving_default = traced(self._serving_default, [spec.history])
        self.examples = traced(self._examples, [tf.TensorSpec([None], tf.string, "examples")])
        self.recommend = traced(self._recommend, spec[:RECOMMEND_INPUTS])
        self.restricted_slates = traced(self._slates, [*spec, *texts])
        self.slates = traced(lambda *inputs: self.restricted_slates(*inputs, *_no_lists(inputs[0])), spec)
        self.similar = traced(self._similar, [tf.TensorSpec([None], tf.string), spec.k, spec.exclude, *texts])
        self.queries = traced(lambda *inputs: self._queries(Request(*inputs)).vectors, spec)
        self.scores = traced(self._scores, [*spec, spec.exclude])
        # For evaluation, which judges the model and not what has been blocked since.
        self.distribution = traced(
            lambda *inputs: self._chances(Request(*inputs), *_no_lists(inputs[0]), False), spec
        )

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
        chances = self._chances(request, *_no_lists(request.history), True)
        return self._drawn(request.k, chances, fresh_draws(tf.size(request.k)), tf.shape(history)[0])

    def _recommend(self, *inputs: tf.Tensor) -> Slates:
        filled = list(map(never_empty, inputs))
        defaults = default_request(filled[0], self._lookup.context_columns, False)
        request = checked(Request(*filled, *defaults[RECOMMEND_INPUTS:]))
        chances = self._chances(request, *_no_lists(request.history), True)
        return self._drawn(request.k, chances, uniform_draws(request.seed), tf.shape(inputs[0])[0])

    def _examples(self, examples: tf.Tensor) -> Slates:
        contexts, repeats = list(self._checkpoint.vocabulary.contexts), self._settings.allow_repeats
        parsed = parse_examples(never_empty(examples), contexts, repeats)
        draws = own_draws(parsed.request.seed)
        return self._drawn(parsed.request.k, self._chances(*parsed, True), draws, tf.size(examples))

    def _slates(self, *inputs: tf.Tensor) -> Slates:
        """`inputs` are a Request's, and then `include` and `require`."""
        request = Request(*inputs[:-2])
        chances = self._chances(request, *inputs[-2:], True)
        return self._drawn(request.k, chances, uniform_draws(request.seed), tf.size(request.k))

    def _draw(self, k: tf.Tensor, chances: dict[str, tf.Tensor], draws: tf.Tensor, rows: tf.Tensor) -> Slates:
        """[rows, K] A slate that runs out of allowed items is padded with "", and zeros."""
        width = tf.reduce_max(self._slate_size(k)) * tf.sign(rows)
        positions, filled = draw_slates(chances["inclusion"], draws, width)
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

    def _distribution(
        self, request: Request, include: tf.Tensor, require: tf.Tensor, heeds_blocks: tf.Tensor
    ) -> dict[str, tf.Tensor]:
        """The vocabulary rows, scores and chances of being in the slate of the best M, and then any pool."""
        query, k = self._queries(request), self._slate_size(request.k)
        (restriction, caps), card = self._restriction(include, require), self._checkpoint.card
        found = self._retriever.candidates(
            query, tf.maximum(self._settings.candidates, k), heeds_blocks, restriction
        )
        if card.crowding:
            vectors = self._retriever.vectors_of(found.rows)[..., : card.model.dimensions]
            scores = marginal_scores(self._checkpoint, query, found.scores, found.rows, vectors, k)
            found = Candidates(*best_first(scores, found.rows), found.pool_is_open)
        if self._retriever.filters.has_columns:
            is_capped, uncapped = tf.reduce_any(caps.columns != UNKNOWN, axis=1), found
            capped = traced(
                lambda: within_caps(self._retriever, uncapped, query, k, restriction, caps), inline=False
            )
            found = tf.cond(tf.reduce_any(is_capped), capped, lambda: uncapped)
            request = request._replace(
                k_greedy=tf.where(is_capped, tf.maximum(request.k_greedy, k - 1), request.k_greedy)
            )
        return self._weigh(request, query, found)

    def _restriction(self, include: tf.Tensor, require: tf.Tensor) -> tuple[Restriction, Caps]:
        terms, caps = self._retriever.filters.encode(require)
        return Restriction(tf.where(include == "", PADDING, self._lookup.items(include)), terms), caps

    def _scores(self, *inputs: tf.Tensor) -> tf.Tensor:
        """Of some items [rows, any], which follow a Request's inputs, each on its own."""
        query, rows = self._queries(Request(*inputs[:-1])), self._lookup.items(inputs[-1])
        return dots(self._retriever.vectors_of(rows), query.vectors) + query.boosts.at(rows)

    def _similar(self, items: tf.Tensor, k: tf.Tensor, exclude: tf.Tensor, *lists: tf.Tensor) -> Slates:
        rows, excluded = self._lookup.items(items), self._lookup.items(exclude)
        found = self._neighbours(
            rows, excluded, tf.maximum(self._settings.candidates, k), self._restriction(*lists)[0]
        )
        scores, rows = (values[:, : tf.reduce_max(k)] for values in found)
        return {
            "items": tf.where(rows != UNKNOWN, tf.gather(self.item_ids, tf.maximum(rows, 0)), ""),
            "scores": scores,
        }

    def _weigh(self, request: Request, query: UserQuery, candidates: Candidates) -> dict[str, tf.Tensor]:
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
            scores, rows = self._pool.extend(query.vectors, query.excluded, candidates)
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


def _no_lists(like: tf.Tensor) -> list[tf.Tensor]:
    """An `include` and a `require` that restrict no row."""
    return [tf.fill([tf.shape(like)[0], 0], "")] * 2
