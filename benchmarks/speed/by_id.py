"""`POST /v1/recommend` by a user's id, among a million, against a request with the same history."""

import contextlib
import http.client
import json
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from filters import USERS, histories, mean_seconds
from harness import COMPARISON, DATA, save
from whole import SIZES, workdir_of

from topk_reinforce.serving.histories.memory import Memory
from topk_reinforce.serving.histories.profile import Page, Profile
from topk_reinforce.serving.histories.stores import open_store

STORED, ITEMS, START_MS = 1_000_000, SIZES[0][1], 1_767_225_600_000


@contextlib.contextmanager
def connection(*options: object) -> Iterator[http.client.HTTPConnection]:
    command = [
        Path(sys.executable).with_name("topk"),
        "serve",
        workdir_of(ITEMS),
        "--rest-port=0",
        "--grpc-port=0",
    ]
    with subprocess.Popen([*command, *options], stdout=subprocess.PIPE, text=True) as server:
        try:
            yield http.client.HTTPConnection(server.stdout.readline().split("/")[2])
        finally:
            server.terminate()


def post(server: http.client.HTTPConnection, body: str) -> None:
    server.request("POST", "/v1/recommend", body)
    assert json.load(server.getresponse())["items"]


def main() -> None:
    """Each user has 50 events, of which half are clicks. The baseline's server stores and logs nothing."""
    folder, profiles = DATA / "events", []
    shutil.rmtree(folder, ignore_errors=True)
    for seen in histories(ITEMS):
        pages = [
            {x: {"1.0": 1.0} if n % 2 else {} for n, x in enumerate(seen[at : at + 10])}
            for at in range(0, 50, 10)
        ]
        profiles.append(
            Profile([], [Page(START_MS + n, f"{n:032}", {}, page) for n, page in enumerate(pages)])
        )
    Memory(folder)
    store, encoded = open_store(folder, None), [profile.encode() for profile in profiles]
    for start in range(0, STORED, 10_000):
        store.update(
            list(map(str, range(start, start + 10_000))), lambda x, _: encoded[int(x) % USERS], 86_400, False
        )
    users, now = iter(np.random.default_rng(0).permutation(STORED).tolist()), int(time.time() * 1000)
    whole = [
        json.dumps({"history": [x._asdict() for x in each.history([])], "time_ms": now}) for each in profiles
    ]
    with connection("--events", folder) as keeper, connection() as plain:
        seconds = mean_seconds(
            {
                "id": lambda _: post(keeper, json.dumps({"user": next(users)})),
                "plain": lambda user: post(plain, whole[user]),
            }
        )
    cells = [f"{seconds[name] * 1000:.1f} ms" for name in ("id", "plain")]
    save(
        "by_id",
        [COMPARISON, ["A request by id", *cells, f"{seconds['id'] / seconds['plain']:.2f}× the time"]],
    )


if __name__ == "__main__":
    main()
