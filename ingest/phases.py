"""Runs phases of parallel tasks one after another, as one Beam pipeline that any runner can take.

The graph is a plain chain of maps and groupings of task numbers. Results pass through files, since runners
differ in what they can do with side inputs, and the local one holds all that it groups in memory.
"""

import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from ..common import storage
from ..common.errors import InputError, StorageError


@dataclass(frozen=True)
class Phase:
    """`plan` runs once. It gets the state so far, and gives each task's argument.

    `work` gets the state and one argument. `merge` gets the state and the results in order, and gives the
    next state.
    """

    name: str
    plan: Callable[[Any], Sequence[Any]]
    work: Callable[[Any, Any], Any]
    merge: Callable[[Any, Iterator[Any]], Any]


def run_phases(pipeline: beam.Pipeline, phases: Sequence[Phase], scratch: str, width: int) -> None:
    """`width` is about the most tasks in a phase: Dask keeps the number of partitions that it starts with."""
    exchange = _Exchange(scratch)
    storage.remove(scratch)
    try:
        with pipeline:
            signals = pipeline | beam.Create([(0, number) for number in range(width)])
            for before, phase in zip([None, *phases], [*phases, None], strict=True):
                name = phase.name if phase else "end"
                signals = signals | f"Await {name}" >> beam.GroupByKey()
                signals = signals | f"Plan {name}" >> beam.FlatMap(exchange.advance, before, phase)
                if phase:
                    signals = signals | f"Spread {name}" >> beam.GroupByKey()
                    signals = signals | f"Do {name}" >> beam.Map(exchange.work, phase)
        if errors := exchange.errors():
            raise exchange.load(f"errors/{errors[0]}")
    finally:
        storage.remove(scratch)


@dataclass(frozen=True)
class _Exchange:
    """Errors travel as files too, because runners bury an exception's message and retry its task."""

    scratch: str

    def advance(self, _: object, before: Phase | None, phase: Phase | None) -> list[tuple[int, int]]:
        if self.errors():
            return []
        state = None
        try:
            if before:
                state, tasks = self.load(f"{before.name}/plan")
                state = before.merge(state, (self.load(f"{before.name}/{n}") for n in range(len(tasks))))
            if not phase:
                return []
            tasks = phase.plan(state)
        except (InputError, StorageError) as error:
            self._save("errors/plan", _bare(error))
            return []
        self._save(f"{phase.name}/plan", (state, tasks))
        # A phase with no tasks still has to pass the signal on.
        return [(number, 0) for number in range(max(len(tasks), 1))]

    def work(self, keyed: tuple[int, object], phase: Phase) -> tuple[int, int]:
        number = keyed[0]
        state, tasks = self.load(f"{phase.name}/plan")
        try:
            if tasks:
                self._save(f"{phase.name}/{number}", phase.work(state, tasks[number]))
        except (InputError, StorageError) as error:
            self._save(f"errors/{number:09}", _bare(error))
        return 0, number

    def errors(self) -> list[str]:
        return [name for name in storage.list_folder(f"{self.scratch}/errors") if not name.startswith(".")]

    def load(self, name: str) -> Any:
        return pickle.loads(storage.read_bytes(f"{self.scratch}/{name}"))

    def _save(self, name: str, value: object) -> None:
        storage.write_bytes(f"{self.scratch}/{name}", pickle.dumps(value))


def _bare(error: Exception) -> Exception:
    """One that is sure to pickle."""
    return type(error)(str(error)) if isinstance(error, StorageError) else InputError(str(error))
