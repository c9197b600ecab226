"""Answers the requests that are waiting with one call of the model. No request waits for others to come."""

import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .refusals import Refusal

MAX_ROWS = 64
# Rows are padded to the longest, so a large request goes alone and holds up no small one.
MAX_BYTES_A_ROW = 8192
Outputs = dict[str, np.ndarray]


@dataclass(eq=False)
class _Waiting:
    rows: np.ndarray
    wakes: threading.Event = field(default_factory=threading.Event)
    answer: Outputs | Exception | None = None


class Batcher:
    """For a signature with one input of text, whose rows do not depend on each other."""

    def __init__(self, predict: Callable[[np.ndarray], Outputs], calls_at_once: int) -> None:
        self._predict, self._idle = predict, calls_at_once
        self._lock, self._queue = threading.Lock(), deque[_Waiting]()

    def __call__(self, rows: np.ndarray) -> Outputs:
        if not 0 < len(rows) < MAX_ROWS or sum(len(x) + 8 for x in rows.flat) > MAX_BYTES_A_ROW * len(rows):
            return self._predict(rows)
        own = _Waiting(rows)
        with self._lock:
            if self._idle:
                self._idle -= 1
                own.wakes.set()
            else:
                self._queue.append(own)
        own.wakes.wait()
        if own.answer is None:  # It is this thread's turn.
            self._lead(own)
        if isinstance(own.answer, Exception):
            raise own.answer
        assert own.answer is not None
        return own.answer

    def _lead(self, own: _Waiting) -> None:
        batch, room = [own], MAX_ROWS - len(own.rows)
        with self._lock:
            while self._queue and len(self._queue[0].rows) <= room:
                batch.append(self._queue.popleft())
                room -= len(batch[-1].rows)
        try:
            self._answer(batch)
        finally:
            with self._lock:
                if self._queue:
                    self._queue.popleft().wakes.set()
                else:
                    self._idle += 1
            for waiting in batch:
                waiting.wakes.set()

    def _answer(self, batch: list[_Waiting]) -> None:
        try:
            outputs = self._predict(_merged([waiting.rows for waiting in batch]))
        except Exception as error:
            # A refusal is of one request, and must not fail the others.
            for waiting in batch:
                if isinstance(error, Refusal) and len(batch) > 1:
                    self._answer([waiting])
                else:
                    waiting.answer = error
            return
        start = 0
        for waiting in batch:
            waiting.answer = {
                name: values[start : start + len(waiting.rows)] for name, values in outputs.items()
            }
            start += len(waiting.rows)


def _merged(parts: list[np.ndarray]) -> np.ndarray:
    if parts[0].ndim == 1:
        return np.concatenate(parts)
    merged, start = np.full((sum(map(len, parts)), max(part.shape[1] for part in parts)), b"", object), 0
    for part in parts:
        merged[start : start + len(part), : part.shape[1]] = part
        start += len(part)
    return merged
