"""Exclusive access by path: an flock on a disk, and a lease in a bucket."""

import contextlib
import fcntl
import os
import time
from collections.abc import Iterator
from contextvars import ContextVar

from ..errors import BusyError
from .entry import is_remote
from .files import exists
from .lease import Lease

_held: ContextVar[tuple[tuple[str, Lease | None], ...]] = ContextVar("held", default=())


@contextlib.contextmanager
def exclusive(path: str, what: str, *, wait: float = 0.0) -> Iterator[None]:
    """Raises BusyError, which names `what`, if another holds the lock for more than `wait` seconds.

    A process that dies gives it up. A thread that holds it and would wait for it has it at once.
    """
    if wait and path in dict(_held.get()):
        yield
        return
    with contextlib.ExitStack() as stack:
        lease = lease_on(path, what)
        if not is_remote(path):
            stack.enter_context(_flock(path, what, wait))
        # A run of many pods has a lease on a disk too.
        is_leased = is_remote(path) or os.path.isdir(lease.folder)
        if is_leased:
            lease.acquire(wait)
            stack.callback(lease.release)
            stack.enter_context(lease.renewed())
        stack.enter_context(_noted(path, lease if is_leased else None))
        yield


@contextlib.contextmanager
def shared_by_steps(path: str, what: str, token: str | None, gap: float) -> Iterator[str]:
    """The lock of `exclusive`, for one of several processes that hold it in turn.

    The first gives no `token`, and hands on the one that it gets. After a block that succeeds, the lock
    waits `gap` seconds for the next process. After one that fails, or with no gap, it is given up, and a
    process with the token takes it anew.
    """
    lease = Lease(lease_on(path, what).folder, what, token) if token else lease_on(path, what)
    with contextlib.nullcontext() if is_remote(path) else _flock(path, what, wait=5.0 if token else 0.0):
        try:
            if token and exists(lease.path):
                lease.confirm()
            else:
                lease.acquire()
            with lease.renewed(), _noted(path, lease):
                yield lease.token
            if gap:
                lease.confirm()
                lease.write("parked", gap)
        except BaseException:
            lease.release()
            raise
        if not gap:
            lease.release()


def confirm_locks() -> None:
    """Call it before a change that only the holder may make. It raises if a lease of this thread is lost."""
    for _, lease in _held.get():
        if lease:
            lease.confirm()


def lease_on(path: str, what: str) -> Lease:
    return Lease(f"{os.path.splitext(path)[0]}.leases", what)


@contextlib.contextmanager
def _noted(path: str, lease: Lease | None) -> Iterator[None]:
    before = _held.set((*_held.get(), (path, lease)))
    try:
        yield
    finally:
        _held.reset(before)


@contextlib.contextmanager
def _flock(path: str, what: str, wait: float) -> Iterator[None]:
    deadline = time.monotonic() + wait
    os.makedirs(os.path.dirname(path) or ".", exist_ok=True)
    with open(path, "a") as file:
        while True:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() >= deadline:
                    raise BusyError(f"Another run is using {what}. Wait for it to end.") from None
                time.sleep(0.05)
        yield
