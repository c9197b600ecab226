"""Clients that connect and then do nothing, or stop halfway."""

import asyncio
import contextlib
import os
import socket
import threading
from types import SimpleNamespace

import grpc
import pytest

from topk_reinforce import Client
from topk_reinforce.serving.server import limits
from topk_reinforce.serving.server.grpc_api import GrpcApi
from topk_reinforce.serving.server.rest_api import RestApi
from topk_reinforce.serving.server.service import Service

PREDICT = "/tensorflow.serving.PredictionService/Predict"
POST = b"POST /v1/models/topk:predict HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\n\r\n"
HEALTH = b"GET /health HTTP/1.1\r\nHost: x\r\n\r\n"
# What each client sends, and how the answer starts.
REST_STALLS = {
    b"": b"",
    POST[:40]: b"",
    POST + b"{": b"HTTP/1.1 408",
    HEALTH: b"HTTP/1.1 200",
    HEALTH + POST[:40]: b"HTTP/1.1 200",
}


def frame(kind, flags, stream, content=b""):
    return len(content).to_bytes(3, "big") + bytes([kind, flags]) + stream.to_bytes(4, "big") + content


def call_headers():
    fields = {":method": "POST", ":scheme": "http", ":path": PREDICT, ":authority": "x", "te": "trailers"}
    fields["content-type"] = "application/grpc"
    return b"".join(f"\0{len(name):c}{name}{len(value):c}{value}".encode() for name, value in fields.items())


HELLO = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(4, 0, 0) + frame(4, 1, 0)
CALL = HELLO + frame(1, 4, 1, call_headers())
GRPC_STALLS = [b"", HELLO[:10], HELLO, CALL[:-9], CALL, CALL + frame(0, 0, 1, b"\0\0\0\0\x09half")]


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(limits, "UPLOAD_SECONDS", 0.2)
    monkeypatch.setattr(limits, "IDLE_SECONDS", 2)
    return Service(arms=SimpleNamespace(candidate=None), slate_log=None)


@contextlib.asynccontextmanager
async def rest_port(service):
    api = RestApi(service, None)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        await api.start(listener)
        yield listener.getsockname()[1]
        await api.drain(0)


async def until_closed(port, sent):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(sent)
    with contextlib.closing(writer), contextlib.suppress(ConnectionResetError):
        return await asyncio.wait_for(reader.read(), 60)
    return b""


def test_rest_connections_that_stall_are_closed(impatient):
    async def stall():
        async with rest_port(impatient) as port:
            return await asyncio.gather(*(until_closed(port, sent) for sent in REST_STALLS))

    assert [answer[:12] for answer in asyncio.run(stall())] == list(REST_STALLS.values())


def test_a_request_that_is_being_answered_outlasts_idle_ones(impatient):
    release = threading.Event()

    async def stall():
        async with rest_port(impatient) as port:
            # It queues behind these.
            busy = asyncio.gather(*(impatient.in_worker(release.wait, 60) for _ in range(16 * limits.CORES)))
            asked = asyncio.create_task(
                until_closed(port, POST.replace(b"Host", b"Connection: close\r\nHost") + b"{}")
            )
            await asyncio.sleep(0.1)
            await until_closed(port, b"")
            release.set()
            await busy
            return await asked

    assert asyncio.run(stall()).startswith(b"HTTP/1.1 400")


def test_grpc_connections_that_stall_are_closed_and_a_client_connects_again(impatient):
    async def stall():
        server = GrpcApi(impatient).server
        port = server.add_insecure_port("127.0.0.1:0")
        await server.start()
        async with grpc.aio.insecure_channel(f"127.0.0.1:{port}", [("grpc.enable_http_proxy", 0)]) as channel:
            before = await channel.unary_unary(PREDICT)(b"").details()
            answers = await asyncio.gather(*(until_closed(port, sent) for sent in GRPC_STALLS))
            after = await channel.unary_unary(PREDICT)(b"").details()
        await server.stop(0)
        return before, after, answers

    before, after, answers = asyncio.run(stall())
    assert before == after == "Missing ModelSpec"
    assert all(b"did not arrive" in answer for answer in answers[-2:])


def test_more_stalled_connections_than_descriptors_stop_neither_health_nor_the_slate_log(
    exports, start_server, tmp_path
):
    server = start_server(exports / "scann", tmp_path, 256)
    with Client(server.grpc_address, timeout=60) as client, contextlib.ExitStack() as stack:
        client.recommend([["a"]])
        for address, stalls in {server.grpc_address: GRPC_STALLS, server.rest_address: REST_STALLS}.items():
            for sent in (list(stalls) * 60)[:300]:
                connection = socket.create_connection(("127.0.0.1", int(address.split(":")[1])), 60)
                with contextlib.suppress(ConnectionError):
                    stack.enter_context(connection).sendall(sent)
        assert server.get("/health").status == server.predict({"instances": [["a"]]}).status == 200
        client.recommend([["a"]])
        assert len(os.listdir(f"/proc/{server.process.pid}/fd")) < 220
    assert sum(path.read_bytes().count(b"Z,1,") for path in tmp_path.iterdir()) == 3 * 4
    # Their places are free again.
    server.wait_until(lambda: len(os.listdir(f"/proc/{server.process.pid}/fd")) < 60)
    own = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
    with contextlib.ExitStack() as stack:
        for _ in range(80):
            channel = stack.enter_context(grpc.insecure_channel(server.grpc_address, own))
            with pytest.raises(grpc.RpcError, match="Missing ModelSpec"):
                channel.unary_unary(PREDICT)(b"", timeout=60)
