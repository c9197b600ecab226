"""A trial through the real server, in the world with bait: the default against no discount."""

import http.client
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

import topk_reinforce as topk
from topk_reinforce.simulation.visits import Impressions, Visits, VisitWorld

TOPK = Path(sys.executable).with_name("topk")


def of_trial(dials: Visits, first_seed: int, seed: int) -> dict[str, float]:
    """Every user comes for one more visit."""
    world = VisitWorld(dials, first_seed + seed)
    with tempfile.TemporaryDirectory() as scratch:
        work, rival, events, logs = (f"{scratch}/{x}" for x in ("work", "rival", "events", "logs.parquet"))
        world.logs.to_parquet(logs)
        for folder, choices in {work: {"trajectories.discount": 0}, rival: {}}.items():
            settings = {"columns.position": "position", "seed": seed} | choices
            topk.fit(logs, settings, progress=False).save(folder, progress=False)
        for command in (
            ["histories", "fill", logs, "--events", events],
            ["trial", "start", work, rival, "--share=0.5", "--delay=0"],
        ):
            subprocess.run([TOPK, *command], stdout=sys.stderr, check=True)
        command = [TOPK, "serve", work, "--events", events, "--rest-port=0", "--grpc-port=0"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                _play(world, http.client.HTTPConnection(server.stdout.readline().split("/")[2]))
            finally:
                server.terminate()
        found = topk.compare([logs, events], workdir=work)
    print(found, file=sys.stderr)
    control, tried = found.arms.values()
    return {
        "Clicks a user, with no discount": control.metrics["Reward per user"].value,
        "Clicks a user, by default": tried.metrics["Reward per user"].value,
        "Lift": tried.lift.value,
        "Its lower bound": tried.lift.low,
        "The default wins": float(found.winner not in (None, found.control)),
    }


def _play(world: VisitWorld, server: http.client.HTTPConnection) -> None:
    """The clicks on a page are posted when the next is asked for, and those on the last at the end."""
    shown: dict[int, Impressions] = {}

    def post(route: str, **body: Any) -> Any:
        server.request("POST", f"/v1/{route}", json.dumps(body))
        return json.load(server.getresponse())

    def post_clicks() -> None:
        for user, history in shown.items():
            page = history[-world.dials.slots :]
            if clicks := [{"user": user, "item": x, "time_ms": time + 1} for x, time, r in page if r]:
                assert "error" not in post("events", events=clicks)
        shown.clear()

    def player(histories: list[Impressions], time: int, k: int, users: Iterable[int]) -> np.ndarray:
        post_clicks()
        shown.update(zip(map(int, users), histories, strict=True))
        slates = [post("recommend", user=user, k=k, time_ms=time)["items"] for user in shown]
        return np.array([[place["item"] for place in slate] for slate in slates])

    world.play(player, world.dials.users, knows_users=True)
    post_clicks()
