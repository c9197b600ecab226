"""`topk serve`"""

import contextlib
import logging
import os
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, TextIO

import typer

from ....common.errors import InputError
from ....serving.server.addresses import TOKEN, Addresses
from ...display import printable
from ..options import ExpireDays, Model, StoreUrl
from ..terminal import quietly


def serve(
    model: Model,
    rest_port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free port.")] = 8501,
    grpc_port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free port.")] = 8500,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    slate_log: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Log each served item and its propensity here, as CSV."),
    ] = None,
    events: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER", help="Keep the users' histories, and write the next run's logs, here."
        ),
    ] = None,
    store: StoreUrl = None,
    expire_days: ExpireDays = 90.0,
) -> None:
    """Serve the newest version, in plain JSON and over TF Serving's REST and gRPC protocols."""
    import asyncio

    addresses = Addresses.checked(host, rest_port, grpc_port)
    token = os.environ.get(TOKEN, "").strip()
    if events and not token and not addresses.is_loopback:
        raise InputError(f"With --events, --host {host} needs a token. Put a long random one in {TOKEN}.")
    if store and not events:
        raise InputError("--store needs --events FOLDER, for the logs that the next run trains on.")
    # Until the server takes the signal over, there is nothing to drain.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with _taken(sys.stdout) as output, _taken(sys.stderr) as errors, _events_to(errors), quietly():
        from ....serving.histories.memory import Memory
        from ....serving.server.lifecycle import serve_until_signalled
        from ....serving.server.slate_log import SlateLog
        from ....serving.server.watcher import VersionWatcher

        def announce(bound: Addresses) -> None:
            rest, grpc = bound.with_port(bound.rest_port), bound.with_port(bound.grpc_port)
            print(f"REST http://{rest}/v1/models/topk\ngRPC {grpc}", file=output, flush=True)

        log = SlateLog(slate_log) if slate_log else None
        memory = Memory(events, store, expire_days) if events else None
        asyncio.run(serve_until_signalled(VersionWatcher(model), log, addresses, announce, memory, token))


@contextlib.contextmanager
def _taken(stream: TextIO) -> Iterator[TextIO]:
    """The stream, for the server alone.

    Left on the terminal, the progress display would redraw over the prompt of a shell that runs us with &.
    """
    stream.flush()
    copy = os.fdopen(os.dup(stream.fileno()), "w", encoding=stream.encoding, errors="backslashreplace")
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())
    try:
        yield copy
    finally:
        os.dup2(copy.fileno(), stream.fileno())
        with contextlib.suppress(OSError):
            copy.close()


class _EventFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        label = f"{record.levelname.title()}: " if record.levelno > logging.INFO else ""
        return printable(f"{self.formatTime(record, '%Y-%m-%dT%H:%M:%S%z')} {label}{super().format(record)}")


@contextlib.contextmanager
def _events_to(stream: TextIO) -> Iterator[None]:
    """Unlike the progress display, this repeats a message when its event recurs, and outlives a full disk."""
    handler, logger = logging.StreamHandler(stream), logging.getLogger("topk_reinforce.serving.server")
    handler.setFormatter(_EventFormatter())
    logger.addHandler(handler)
    logger.propagate = False
    try:
        yield
    finally:
        logger.propagate = True
        logger.removeHandler(handler)
