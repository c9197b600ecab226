"""Many users' histories by column, so that slates for everyone cost no object for each event."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .arguments import Event


@dataclass(frozen=True, eq=False)  # Batches are grouped by which Users they came from.
class Users:
    """The events of user n are those from `bounds[n]` to `bounds[n + 1]`, oldest first. Ids are text."""

    ids: Sequence[str]
    attributes: Sequence[Sequence[str]]
    bounds: np.ndarray
    items: np.ndarray
    times: np.ndarray
    rewards: np.ndarray
    contexts: Mapping[str, np.ndarray]

    @classmethod
    def of(
        cls,
        histories: Sequence[Sequence[Event]],
        attributes: Sequence[Sequence[str]],
        ids: Sequence[str] | None = None,
    ) -> "Users":
        events = [event for history in histories for event in history]
        names = {name for event in events for name in event.context or ()}
        return cls(
            ids or [""] * len(histories),
            attributes,
            np.cumsum([0, *map(len, histories)]),
            np.array([event.item for event in events], object),
            np.array([event.time_ms for event in events], np.int64),
            np.array([event.sent_reward() for event in events]),
            {x: np.array([(event.context or {}).get(x, "") for event in events], object) for x in names},
        )

    def histories(self) -> list[list[Event]]:
        columns = (x.tolist() for x in (self.items, self.times, self.rewards, *self.contexts.values()))
        events = [
            Event(item, time, dict(zip(self.contexts, values, strict=True)), reward)
            for item, time, reward, *values in zip(*columns, strict=True)
        ]
        return [events[start:end] for start, end in itertools.pairwise(self.bounds)]
