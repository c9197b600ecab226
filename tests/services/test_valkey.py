"""Two replicas of the server, on a real valkey-server."""

import contextlib
import http.client
import itertools
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import redis
from server_process import Server
from support import random_checkpoint

from topk_reinforce.serving.export.exporter import Exporter
from topk_reinforce.serving.histories.memory import Memory


@contextlib.contextmanager
def valkey(folder, port):
    options = [
        "--bind",
        "127.0.0.1",
        "--port",
        str(port),
        "--dir",
        folder,
        "--appendonly",
        "yes",
        "--appendfsync",
        "always",
    ]
    with subprocess.Popen(["valkey-server", *options], stdout=subprocess.DEVNULL) as process:
        try:
            while process.poll() is None:
                with contextlib.suppress(redis.RedisError):
                    redis.Redis("127.0.0.1", port).ping()
                    break
            yield
        finally:
            process.kill()


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")
    Exporter(random_checkpoint(900), np.ones((4, 9), np.float32)).export(str(folder))
    return folder / "scann"


def slate(server, user):
    return [
        x["item"] for x in server.post("recommend", {"user": user, "k": 3, "greedy": True}).content["items"]
    ]


@pytest.mark.parametrize("kind", ["valkey", "sqlite"])
def test_replicas_share_their_users_and_a_killed_one_loses_no_acknowledged_event(model, tmp_path, kind):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    url, events, acknowledged = (
        f"valkey://127.0.0.1:{port}" if kind == "valkey" else None,
        tmp_path / "events",
        [],
    )
    options = ["--events", events, *(["--store", url] if url else [])]
    with contextlib.ExitStack() as servers, ThreadPoolExecutor(8) as pool, contextlib.ExitStack() as store:
        store.enter_context(valkey(tmp_path, port))
        started = list(pool.map(lambda _: Server(model, None, options=options), range(2)))
        one, other = (servers.enter_context(contextlib.closing(each)) for each in started)

        def visit(user):
            for shows, takes in [(one, other), (other, one)] * 10:
                item = slate(shows, user)[0]
                assert shows.post("events", {"events": [{"user": user, "item": item}]}).status == 200
                assert item not in slate(takes, user)
                # All of them write to this one at once.
                assert (
                    takes.post("events", {"events": [{"user": "all", "item": f"{user} {item}"}]}).status
                    == 200
                )

        list(pool.map(visit, "abcdefgh"))
        assert len(Memory(events, url).profile("all").history([])) == 8 * 20
        assert one.metric("topk_store_failures_total") + other.metric("topk_store_failures_total") == 0

        def send(user):
            with contextlib.suppress(OSError, http.client.HTTPException):
                for number in itertools.count():
                    event = {"user": f"{user}{number // 100}", "item": f"n{number}"}
                    assert one.post("events", {"events": [event]}).status == 200
                    acknowledged.append(tuple(event.values()))

        sending = pool.map(send, "stuvwxyz")
        one.wait_until(lambda: len(acknowledged) > 300)
        one.process.kill()
        list(sending)
        store.close()
        if url:
            assert len(slate(other, "a")) == 3 and other.metric("topk_store_failures_total") > 0
        with valkey(tmp_path, port):
            memory = Memory(events, url)
            users = {user for user, _ in acknowledged}
            assert {(x, each.item) for x in users for each in memory.profile(x).history([])} >= set(
                acknowledged
            )
            logged = pd.concat(map(pd.read_csv, events.glob("reactions-*")))
            assert set(zip(logged.user_id, logged.item_id, strict=True)) >= set(acknowledged)
            other.wait_until(
                lambda: other.post("events", {"events": [{"user": "a", "item": "x"}]}).status == 200
            )
            memory.erase(["a"])
            assert memory.profile("a").pages == []
