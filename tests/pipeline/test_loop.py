"""Serve, log, add feedback, retrain, and evaluate with the logged propensities."""

import contextlib
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from server_process import Server

from topk_reinforce.evaluation.results import VERDICT, Verdict
from topk_reinforce.pipeline import load_settings, run_local
from topk_reinforce.serving import Recommender

USERS, PAGES = 400, 6


def serve_visits(server, world):
    """Returns the two tables that an application keeps."""
    random, catalogue = np.random.default_rng(0), pd.Index(world.item_ids)
    users, requests, feedback = world.new_users(USERS, random), [], []
    for page in range(PAGES):
        width = max(1, *map(len, users.histories))
        histories = [[*world.item_ids[items], *[""] * (width - len(items))] for items in users.histories]
        answer = server.predict({"inputs": histories}, headers={"X-Request-Id": f"page{page}"})
        slates = np.array(answer.content["outputs"]["items"], object)
        rewards = world.show(users, catalogue.get_indexer(slates.ravel()).reshape(slates.shape), random)
        ids = [f"page{page}#{row}" if row else f"page{page}" for row in range(USERS)]
        requests += zip(ids, users.ids, strict=True)
        feedback += [(ids[row], slates[row, slot], rewards[row, slot]) for row, slot in np.argwhere(rewards)]
    return (
        pd.DataFrame(requests, columns=["request_id", "user_id"]),
        pd.DataFrame(feedback, columns=["request_id", "item_id", "reward"]),
    )


def test_served_slates_become_the_next_runs_logs(first_run, in_service, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with contextlib.closing(Server(in_service, tmp_path / "slates")) as server:
        requests, feedback = serve_visits(server, first_run.world)
        requests.to_csv("requests.csv", index=False)
        feedback.to_csv("feedback.csv", index=False)
        blocks = re.findall(
            r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/server.md").read_text(), re.S
        )
        exec(next(block for block in blocks if "feedback.csv" in block), {})

        # A model's own logs should say that it earns what it earned.
        columns = {"columns.request": "request_id", "columns.item": "item_id", "columns.context": None}
        reward = Recommender(in_service).evaluate("logs.parquet", columns).to_dict()["off_policy"]
        assert (reward["behaviour"], reward["supported"]) == ("logged", True)
        assert reward["logged_reward"]["value"] == pytest.approx(feedback.reward.sum() / (USERS * PAGES * 8))
        assert reward["snips"]["value"] == pytest.approx(reward["logged_reward"]["value"], rel=0.1)

        # So few logs cannot beat the model in service, and this test is not of the gate.
        overrides = ["columns.request=request_id", "columns.propensity=propensity", "loss.behaviour=logged"]
        overrides += ["training.epochs=1", "serving.k=8", "evaluation.gate=false"]
        result = run_local(["logs.parquet"], in_service, load_settings(overrides=overrides))
        assert (result.rows, result.users, result.rejected_rows) == (USERS * PAGES * 8, USERS, 0)
        assert (
            Verdict.read(str(Path(result.report).with_name(VERDICT))).evaluation.off_policy.behaviour
            == "logged"
        )
        server.wait_until(lambda: server.metric("topk_model_version") == result.version)
        assert len(server.predict({"inputs": [[""]]}).content["outputs"]["items"][0]) == 8
