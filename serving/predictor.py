"""Slates for histories, from a loaded model."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from ..common import storage
from ..common.errors import InputError
from ..common.forks import claim_tensorflow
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
    histories_of,
)
from .export.request import default_request
from .releases.loading import ServedModel

# Rows are padded to the longest history among them, so this bounds memory.
EVENTS_AT_ONCE = 50_000
USERS_AT_ONCE = 512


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
    ) -> list[list[Recommendation]]:
        """A slate, best first, for each history, oldest first. None means as the model was set.

        `require` keeps to the items that match, and `include` to those that it lists. `time_ms` is when
        the slates will be shown. Without it, each history's latest visit is taken to go on.
        `attributes` are the users', as one mapping or one for each history.
        """
        claim_tensorflow()
        options = Options.of(k, greedy, include_seen, context, exclude, seed, require, include, time_ms)
        events = histories_of(histories)
        return self._slates(events, options, attributes_of(attributes, len(events)))

    def _slates(
        self, histories: Sequence[Sequence[Event]], options: Options, attributes: Sequence[Sequence[str]]
    ) -> list[list[Recommendation]]:
        """For histories that are already text: those of `histories_of`, or of the log reader."""
        if not storage.is_remote(self._served.folder):  # A bucket is too slow to ask for every slate.
            self._served.heed_takedowns()
        manifest, terms, listed = self._served.manifest, options.require, options.include or []
        self._check_restriction(terms, options.include)
        repeats = manifest.serving.allow_repeats if options.include_seen is None else options.include_seen
        seeds = options.seeds(len(histories))
        slates: list[list[Recommendation]] = [[] for _ in histories]
        if options.include == []:
            return slates
        for users in _batches([len(history) + len(options.exclude) + len(listed) for history in histories]):
            items, times, contexts, rewards = self._padded([histories[user] for user in users])
            request = default_request(tf.constant(items), len(manifest.contexts), repeats)._replace(
                history_times=times,
                history_rewards=rewards,
                history_contexts=contexts,
                context=np.array([self._context_values(options.context)] * len(users), object),
                exclude=np.array([["", *options.exclude]] * len(users), object),
                k=tf.fill([len(users)], options.k or -1),
                temperature=tf.fill([len(users)], 0.0 if options.greedy else -1.0),
                seed=seeds[users],
                time=np.full(len(users), options.time_ms),
                attributes=_padded_texts([attributes[user] for user in users]),
            )
            if terms or listed:
                lists = (np.array([["", *texts]] * len(users), object) for texts in (listed, terms))
                outputs = self._served.module.restricted_slates(*request, *lists)
            else:
                outputs = self._served.module.slates(*request)
            columns = (outputs[name].numpy().tolist() for name in ("items", "scores", "propensities"))
            for user, *slate in zip(users, *columns, strict=True):
                places = zip(*slate, strict=True)
                slates[user] = [Recommendation(item.decode(), *rest) for item, *rest in places if item]
        return slates

    def _check_restriction(self, terms: Sequence[str], include: Sequence[str] | None) -> None:
        columns = self._served.manifest.filters
        if unknown := [name for term in terms if (name := term.partition("=")[0]) not in columns]:
            raise InputError(
                f"The model cannot filter on {unknown[0][:100]!r}. Its filters are: "
                f"{', '.join(columns) or 'none'}. Add the column to catalogue.filters, and train again."
            )
        if include is not None and not hasattr(self._served.module, "restricted_slates"):
            raise InputError(
                "An earlier release pushed this version, so it cannot take include. Train again."
            )

    def _padded(self, histories: Sequence[Sequence[Event]]) -> tuple[np.ndarray, ...]:
        shape = len(histories), max(1, *map(len, histories))
        items, times, rewards = (
            np.full(shape, "", object),
            np.zeros(shape, np.int64),
            np.ones(shape, np.float32),
        )
        contexts = np.full((*shape, len(self._context_values(None))), "", object)
        for row, history in enumerate(histories):
            for place, event in enumerate(history):
                items[row, place], times[row, place], rewards[row, place] = (
                    event.item,
                    event.time_ms,
                    event.sent_reward(),
                )
                if event.context:
                    contexts[row, place] = self._context_values(event.context)
        return items, times, contexts, rewards

    def _context_values(self, context: Context | None) -> list[str]:
        names, context = self._served.manifest.contexts, context or {}
        if unknown := sorted(context.keys() - set(names)):
            raise InputError(
                f"The model has no context {unknown[0]!r}. It has: {', '.join(names) or 'none'}."
            )
        return [context.get(name, "") for name in names] or [""]


def _padded_texts(rows: Sequence[Sequence[str]]) -> np.ndarray:
    width = max(1, *map(len, rows))
    return np.array([[*row, *[""] * (width - len(row))] for row in rows], object)


def _batches(lengths: Sequence[int]) -> list[list[int]]:
    """Users of like length together."""
    batches: list[list[int]] = []
    for user in sorted(range(len(lengths)), key=lengths.__getitem__):
        if not batches or len(batches[-1]) >= min(USERS_AT_ONCE, EVENTS_AT_ONCE / max(lengths[user], 1)):
            batches.append([])
        batches[-1].append(user)
    return batches
