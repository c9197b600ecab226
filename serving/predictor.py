"""Slates for histories, from a loaded model."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from ..common import storage
from ..common.errors import InputError
from ..common.forks import claim_tensorflow
from ..models.tracing import side_by_side
from .arguments import (
    Attributes,
    Context,
    Event,
    Histories,
    Ids,
    Options,
    Recommendation,
    Requirements,
    Seed,
    attributes_of,
    column_of,
    histories_of,
    ids_of,
)
from .export.request import Request, default_request
from .releases.loading import ServedModel
from .users import Users

# Rows are padded to the longest history among them, so this bounds memory.
EVENTS_AT_ONCE = 50_000
USERS_AT_ONCE = 512
MAX_REASONS = 100


class Predictor:
    def __init__(self, served: ServedModel) -> None:
        self._served = served

    @property
    def items(self) -> list[str]:
        """The ids that the model knows, most shown first."""
        claim_tensorflow()
        return [item.decode() for item in self._served.module.item_ids.numpy()]

    def recommend(
        self,
        histories: Histories,
        *,
        k: int | None = None,
        greedy: bool = False,
        include_seen: bool | None = None,
        context: Context | None = None,
        exclude: Ids = (),
        seed: Seed = None,
        require: Requirements = (),
        include: Ids | None = None,
        time_ms: object = None,
        attributes: Attributes = None,
        at_most: Mapping[str, int] | None = None,
    ) -> list[list[Recommendation]]:
        """A slate, best first, for each history, oldest first. None means as the model was set.

        `require` keeps to the items that match, and `include` to those that it lists. `time_ms` is when
        the slates will be shown. Without it, each history's latest visit is taken to go on.
        `attributes` are the users', as one mapping or one for each history. `at_most` limits
        the items of any one value, by column.
        """
        claim_tensorflow()
        options = Options.of(
            k, greedy, include_seen, context, exclude, seed, require, include, time_ms, at_most
        )
        events = histories_of(histories)
        users = Users.of(events, attributes_of(attributes, len(events)))
        slates: list[list[Recommendation]] = [[] for _ in events]
        for _, found in self._slates([users], options):
            for user, item, *rest in zip(*(values.tolist() for values in found), strict=True):
                slates[user].append(Recommendation(item.decode(), *rest))
        return slates

    def explain(
        self,
        histories: Histories,
        slates: Iterable[Iterable[Any]],
        *,
        context: Context | None = None,
        time_ms: object = None,
        attributes: Attributes = None,
    ) -> list[list[str | None]]:
        """For each item of each history's slate, the liked item without which its score would fall most.

        It is None if no like raises the score. A slate has ids or Recommendations.
        """
        claim_tensorflow()
        events, options = histories_of(histories), Options.of(context=context, time_ms=time_ms)
        items = [
            ids_of([x.item if isinstance(x, Recommendation) else x for x in each], "a slate")
            for each in slates
        ]
        if len(items) != len(events):
            raise InputError("Give one slate for each history.")
        pairs = attributes_of(attributes, len(events))
        return [self._reasons(*each, options) for each in zip(events, items, pairs, strict=True)]

    def _reasons(
        self, history: Sequence[Event], items: Sequence[str], attributes: Sequence[str], options: Options
    ) -> list[str | None]:
        likes = [place for place, event in enumerate(history) if event.reward > 0][-MAX_REASONS:]
        variants = [history, *([*history[:place], *history[place + 1 :]] for place in likes)]
        scores, function = np.zeros((len(variants), len(items))), self._function("scores")
        for rows, request in self._requests(Users.of(variants, [attributes] * len(variants)), options):
            scores[rows] = function(*request, _padded_texts([items] * len(rows)))[:, : len(items)]
        scores[0] -= 1e-4  # Rounding is no reason.
        return [history[likes[place - 1]].item if place else None for place in scores.argmin(axis=0)]

    def _slates(self, groups: Iterable[Users], options: Options) -> Iterator[tuple[Users, list[np.ndarray]]]:
        """Each group with its places, in order of the users: their numbers, items, scores and propensities.

        The next group is read while the graph works on this one.
        """

        def batches() -> Iterator[tuple[Users, np.ndarray, Request]]:
            for users in groups:
                self._prepare(options)
                if options.include != []:
                    yield from ((users, *batch) for batch in self._requests(users, options))

        def places(batch: tuple[Users, np.ndarray, Request]) -> tuple[Users, list[np.ndarray]]:
            users, rows, request = batch
            if options.require or options.include:
                lists = (_padded_texts([x] * len(rows)) for x in (options.include or [], options.require))
                outputs = self._function("restricted_slates")(*request, *lists)
            else:
                outputs = self._served.module.slates(*request)
            columns = [outputs[name].numpy() for name in ("items", "scores", "propensities")]
            filled = np.nonzero(columns[0] != b"")
            return users, [rows[filled[0]], *(values[filled] for values in columns)]

        for users, parts in itertools.groupby(side_by_side(places, batches()), lambda part: part[0]):
            columns = list(map(np.concatenate, zip(*(found for _, found in parts), strict=True)))
            order = np.argsort(columns[0], kind="stable")
            yield users, [values[order] for values in columns]

    def _similar(self, items: Sequence[str], options: Options) -> list[list[tuple[str, float]]]:
        self._prepare(options)
        function, found = self._function("similar"), list[list[tuple[str, float]]]()
        for start in range(0, len(items), USERS_AT_ONCE):
            some = items[start : start + USERS_AT_ONCE]
            lists = (
                _padded_texts([x] * len(some))
                for x in (options.exclude, options.include or [], options.require)
            )
            outputs = function(np.array(some, object), np.full(len(some), options.k, np.int32), *lists)
            for row in zip(outputs["items"].numpy(), outputs["scores"].numpy().tolist(), strict=True):
                found.append(
                    [
                        (x.decode(), score)
                        for x, score in zip(*row, strict=True)
                        if x and options.include != []
                    ]
                )
        return found

    def _requests(self, users: Users, options: Options) -> Iterator[tuple[np.ndarray, Request]]:
        """In batches, each with the numbers of its users."""
        manifest, seeds = self._served.manifest, options.seeds(len(users.ids))
        repeats = manifest.serving.allow_repeats if options.include_seen is None else options.include_seen
        lengths, shared = np.diff(users.bounds), len(options.exclude) + len(options.include or ())
        context = self._by_column(options.context, "")
        contexts = np.stack(self._by_column(users.contexts, np.full(len(users.items), "", object)), axis=1)
        # Each has a first entry for padding.
        columns = [
            tf.constant(np.insert(values, 0, blank, axis=0), kind)
            for values, blank, kind in (
                (users.items, "", tf.string),
                (users.times, 0, tf.int64),
                (contexts, "", tf.string),
                (users.rewards.astype(np.float32), 1, tf.float32),
            )
        ]
        for rows in _batches((lengths + shared).tolist()):
            steps = np.arange(lengths[rows].max(initial=1))
            places = (users.bounds[rows, None] + steps + 1) * (steps < lengths[rows, None])
            items, times, past_contexts, rewards = (tf.gather(values, places) for values in columns)
            request = default_request(items, len(manifest.contexts), repeats)._replace(
                history_times=times,
                history_rewards=rewards,
                history_contexts=past_contexts,
                context=np.array([context] * len(rows), object),
                exclude=_padded_texts([options.exclude] * len(rows)),
                k=tf.fill([len(rows)], options.k or -1),
                temperature=tf.fill([len(rows)], 0.0 if options.greedy else -1.0),
                seed=seeds[rows],
                time=np.full(len(rows), options.time_ms),
                attributes=_padded_texts([users.attributes[row] for row in rows]),
            )
            yield rows, request

    def _prepare(self, options: Options) -> None:
        if not storage.is_remote(self._served.folder):  # A bucket is too slow to ask for every slate.
            self._served.heed_takedowns()
        columns = self._served.manifest.filters
        if unknown := [name for term in options.require if (name := column_of(term)) not in columns]:
            raise InputError(
                f"The model cannot filter on {unknown[0][:100]!r}. Its filters are: "
                f"{', '.join(columns) or 'none'}. Add the column to catalogue.filters, and train again."
            )
        if any(term.partition("=")[0] not in columns for term in options.require):
            self._function("similar")  # It came with `!=` and caps.

    def _function(self, name: str) -> Any:
        if not hasattr(self._served.module, name):
            raise InputError("An earlier release pushed this version, so it cannot take that. Train again.")
        return getattr(self._served.module, name)

    def _by_column(self, contexts: Mapping[str, Any], unknown: Any) -> list[Any]:
        """In the model's order."""
        names = self._served.manifest.contexts
        if others := sorted(contexts.keys() - set(names)):
            raise InputError(f"The model has no context {others[0]!r}. It has: {', '.join(names) or 'none'}.")
        return [contexts.get(name, unknown) for name in names] or [unknown]


def _padded_texts(rows: Sequence[Sequence[str]]) -> np.ndarray:
    width = max(1, *map(len, rows))
    return np.array([[*row, *[""] * (width - len(row))] for row in rows], object)


def _batches(lengths: Sequence[int]) -> Iterator[np.ndarray]:
    """Users of like length together."""
    batches: list[list[int]] = []
    for user in sorted(range(len(lengths)), key=lengths.__getitem__):
        if not batches or len(batches[-1]) >= min(USERS_AT_ONCE, EVENTS_AT_ONCE / max(lengths[user], 1)):
            batches.append([])
        batches[-1].append(user)
    return map(np.array, batches)
