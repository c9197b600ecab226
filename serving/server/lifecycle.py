"""Starts the server, follows new versions, and drains on a signal."""

import asyncio
import logging
import signal
from collections.abc import Callable
from dataclasses import replace

from ..histories.memory import Memory
from .addresses import Addresses
from .arms import Arms
from .connections import raise_file_limit
from .grpc_api import GrpcApi
from .json_api import JsonApi
from .rest_api import RestApi
from .service import Service
from .slate_log import SlateLog
from .watcher import VersionWatcher

logger = logging.getLogger(__name__)

POLL_SECONDS = 1
# Within the 30 s that Kubernetes gives a pod by default.
DRAIN_SECONDS = 25


async def serve_until_signalled(
    watcher: VersionWatcher,
    slate_log: SlateLog | None,
    addresses: Addresses,
    on_ready: Callable[[Addresses], None],
    memory: Memory | None = None,
    token: str = "",
) -> None:
    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    raise_file_limit()
    arms = Arms(watcher)
    service = Service(arms, slate_log)
    plain = JsonApi(arms, memory, slate_log, token, addresses.is_loopback)
    rest, grpc = RestApi(service, plain), GrpcApi(service).server
    with addresses.listen(addresses.rest_port, "--rest-port") as listener:
        try:
            grpc_port = grpc.add_insecure_port(addresses.with_port(addresses.grpc_port))
        except RuntimeError:
            raise addresses.unusable(addresses.grpc_port, "--grpc-port", "The port is taken") from None
        await grpc.start()
        await rest.start(listener)
        following = asyncio.create_task(_follow(arms))
        try:
            on_ready(replace(addresses, rest_port=listener.getsockname()[1], grpc_port=grpc_port))
            await stopping.wait()
        finally:
            logger.info("Stopping once the requests in flight are answered.")
            following.cancel()
            await asyncio.gather(rest.drain(DRAIN_SECONDS), grpc.stop(DRAIN_SECONDS))


async def _follow(arms: Arms) -> None:
    while True:
        await asyncio.sleep(POLL_SECONDS)
        try:
            await asyncio.to_thread(arms.poll)
        except Exception as error:  # One failed look must not end the watching.
            logger.warning("Cannot look for new versions: %s", error)
