"""How much one request may ask for, and how long a client may take."""

import asyncio
import os
from collections.abc import Awaitable, Mapping

import numpy as np
from grpc import StatusCode

from ..limits import MAX_EXCLUSIONS, MAX_HISTORY, MAX_K
from .refusals import Refusal

CORES = min(30, len(os.sched_getaffinity(0)))
MAX_BODY_BYTES = 4 << 20
MAX_HEADER_BYTES = 64 << 10
MAX_BATCH = 1024
# The limits above multiply, and each history item, exclusion and place in a slate costs a retrieved item.
MAX_ENTRIES = 250_000
MAX_CONNECTIONS = 10_000
# A late body is told so before its connection is dropped.
UPLOAD_SECONDS, IDLE_SECONDS = 20, 30

Shapes = Mapping[str, tuple[int, ...]]


def check_body(size: int) -> None:
    if size > MAX_BODY_BYTES:
        raise Refusal(f"The request is over the limit of {MAX_BODY_BYTES} bytes.", http_status=413)


async def in_time(body: Awaitable[bytes]) -> bytes:
    try:
        return await asyncio.wait_for(body, UPLOAD_SECONDS)
    except asyncio.TimeoutError:
        late = f"The body did not arrive within {UPLOAD_SECONDS} s."
        raise Refusal(late, StatusCode.DEADLINE_EXCEEDED, http_status=408) from None


def check_shapes(shapes: Shapes) -> None:
    """Bounds every dimension that a signature leaves open, so it must run before tensors are made."""
    if "examples" in shapes:  # The graph checks what is in them.
        _check("The batch size", shapes["examples"][0], MAX_BATCH)
        return
    rows, events = shapes["history"]
    _check("The batch size", rows, MAX_BATCH)
    _check("The length of history", events, MAX_HISTORY)
    _check("The length of exclude", shapes.get("exclude", (0, 0))[1], MAX_EXCLUSIONS)
    _check_entries(shapes, k=0)
    for name, shape in shapes.items():
        if shape[0] != rows:
            raise Refusal(f"{name} has {shape[0]} rows, and history has {rows}.")
        if name.startswith("history_") and shape[1] != events:
            raise Refusal(f"{name} has {shape[1]} entries in a row, and history has {events}.")


def check_values(inputs: Mapping[str, np.ndarray], shapes: Shapes) -> None:
    if "k" in inputs:
        k = int(inputs["k"].max(initial=0))
        _check("k", k, MAX_K)
        _check_entries(shapes, k)
    if "temperature" in inputs and not np.isfinite(inputs["temperature"]).all():
        raise Refusal("temperature must be a finite number.")


def _check_entries(shapes: Shapes, k: int) -> None:
    rows, events = shapes["history"]
    entries = rows * (events + shapes.get("exclude", (0, 0))[1] + k)
    _check("The batch size times (history + exclude + k)", entries, MAX_ENTRIES)


def _check(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise Refusal(f"{what} is {size}, which is over the limit of {limit}.")
