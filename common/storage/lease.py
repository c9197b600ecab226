"""A lock that lapses unless it is renewed, for where there is no flock: buckets, and runs of many pods.

Each contender writes a claim of its own and then lists the claims. Of two that do so at once, at least one
sees the other. That needs no conditional write, which some stores accept and do not enforce. Ages are
measured between the store's own times, so the clocks of the machines do not matter.
"""

import contextlib
import json
import logging
import os
import random
import socket
import subprocess
import sys
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

from ..errors import BusyError, StorageError
from .entry import Entry
from .files import exists, list_entries, read_bytes, remove, write_bytes

FORMAT_VERSION = 1
LEASE_SECONDS, RENEWAL_SECONDS = 30, 3

State = Literal["claiming", "held", "parked"]

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Claim:
    path: str
    modified: int
    state: str
    holder: str
    seconds_left: float


@dataclass(frozen=True)
class Lease:
    folder: str
    what: str
    """What it guards, for messages."""
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    """Whoever has this may carry the lease on."""

    @property
    def path(self) -> str:
        return f"{self.folder}/{self.token}.json"

    def acquire(self, wait: float = 0.0) -> None:
        """Raises BusyError once `wait` is over and the holder has shown life. A dead one is waited out."""
        started, first_seen, is_announced = time.monotonic(), dict[str, int](), False
        while True:
            self.write("claiming")
            if not (rivals := self._rivals()):
                self.write("held")
                return
            remove(self.path)
            waited = time.monotonic() - started
            for rival in rivals:
                if rival.state == "claiming" and waited < wait + 2 * LEASE_SECONDS:
                    continue  # Both step back, and the random pause lets one through.
                is_renewed = first_seen.setdefault(rival.path, rival.modified) != rival.modified
                if waited >= wait and (is_renewed or rival.state != "held"):
                    raise BusyError(
                        f"Another run is using {self.what}: {rival.holder}. Wait for it to end. If it has "
                        f"died, its lease lapses in {rival.seconds_left:.0f} seconds."
                    )
            if waited > 3 * RENEWAL_SECONDS and not is_announced:
                logger.warning("Waiting for the lease that %s has on %s.", rivals[0].holder, self.what)
                is_announced = True
            time.sleep(random.uniform(0.2, 1.2))

    def confirm(self) -> None:
        """Renews it, or raises if it lapsed and another process took it."""
        if exists(self.path):
            self.write("held")
            if all(rival.state == "claiming" for rival in self._rivals()):
                return
        raise BusyError(
            f"This run's lease on {self.what} lapsed, and another run took it, so this one stops. Run again."
        )

    def release(self) -> None:
        with contextlib.suppress(StorageError):  # It lapses by itself.
            remove(self.path)

    def write(self, state: State, seconds: float = LEASE_SECONDS, process: int | None = None) -> None:
        """A lease that is `parked` has no process to renew it, and waits `seconds` for the next one."""
        holder = f"process {process or os.getpid()} on {socket.gethostname()}"
        content = {"format_version": FORMAT_VERSION, "state": state, "seconds": seconds, "holder": holder}
        write_bytes(self.path, json.dumps(content).encode())

    @contextlib.contextmanager
    def renewed(self) -> Iterator[None]:
        """By another process: native code can keep Python's threads waiting for longer than a lease lasts."""
        command = [sys.executable, "-m", f"{__package__}.renewal", self.folder, self.token, str(os.getpid())]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        with subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        ) as renewer:
            try:
                yield
            finally:
                renewer.kill()

    def _rivals(self) -> list[Claim]:
        """The other claims that stand. Those that have lapsed are removed, which tells their holders."""
        entries = self._entries()
        if self.path not in entries:
            raise StorageError(
                f"{self.folder} does not list a file that was just written, so it cannot be locked. "
                "Use a store whose listings are consistent."
            )
        now, rivals = entries.pop(self.path).modified, []
        for path, entry in entries.items():
            try:
                content = json.loads(read_bytes(path))
                state, holder, seconds = content["state"], content["holder"], float(content["seconds"])
            except FileNotFoundError:
                continue
            except (ValueError, KeyError, TypeError):
                state, holder, seconds = "held", f"the writer of {path}", LEASE_SECONDS
            if (left := seconds - (now - entry.modified) / 1e9) > 0:
                rivals.append(Claim(path, entry.modified, state, holder, left))
            elif (again := self._entries().get(path, entry)).modified != entry.modified:
                # It was renewed after the listing, so the content that was read is younger than that time.
                rivals.append(Claim(path, again.modified, state, holder, seconds))
            else:
                remove(path)
        return rivals

    def _entries(self) -> dict[str, Entry]:
        return {entry.path: entry for entry in list_entries(self.folder) if entry.name.endswith(".json")}
