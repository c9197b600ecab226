"""Two training workers on loopback."""

import json
import os
import socket
import subprocess

import numpy as np
import pytest
from support import TOPK, ingest_logs

from topk_reinforce.evaluation.early_stopping import make_validator
from topk_reinforce.models.training.cluster import Cluster
from topk_reinforce.models.training.loop import Training, new_model
from topk_reinforce.pipeline import InputError, load_settings
from topk_reinforce.serving.releases.loading import ServedModel
from topk_reinforce.simulation.policies import old_recommender
from topk_reinforce.simulation.service import collect_logs
from topk_reinforce.simulation.world import World, WorldShape

SETTINGS = ["loss.correction=none", "training.epochs=2", "model.dimensions=16", "trajectories.history=10"]


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


def run_on_two_workers(*arguments):
    cluster = {"worker": [free_address(), free_address()]}
    configs = [json.dumps({"cluster": cluster, "task": {"type": "worker", "index": n}}) for n in range(2)]
    processes = [
        subprocess.Popen(
            [TOPK, "run", *map(str, arguments), "--json"],
            env={**os.environ, "TF_CONFIG": config},
            stdout=subprocess.PIPE,
        )
        for config in configs
    ]
    try:
        return [json.loads(process.communicate(timeout=400)[0]) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_two_workers_reach_the_quality_of_one(tmp_path):
    world, logs = World(WorldShape(items=100, topics=3, skew=0.5), seed=0), tmp_path / "logs.parquet"
    collect_logs(world, old_recommender(world, 5), users=600, pages=6, seed=0).to_parquet(logs)
    overrides = [*SETTINGS, "split.holdout=0.4"]
    chief, other = run_on_two_workers(
        logs, "--workdir", tmp_path / "work", *(f"--set={each}" for each in overrides)
    )
    assert (chief["pushed"], other["pushed"]) == (True, False)

    settings, corpus = load_settings(overrides=overrides), ingest_logs(logs, tmp_path / "corpus", *overrides)
    alone = new_model(corpus, settings.model, settings.loss, settings.seed)
    training, validator = (
        Training(alone, corpus, settings.training, 0),
        make_validator(alone, corpus, settings.serving),
    )
    untrained = validator.judge()[0]
    log = training.run(make_validator(alone, corpus, settings.serving))
    together = ServedModel.load(str(tmp_path / "work")).load_checkpoint()
    gain = validator.judge()[0] - untrained
    assert make_validator(together, corpus, settings.serving).judge()[0] - untrained > 0.9 * gain > 0
    assert chief["training_steps"] == pytest.approx(log.steps, abs=2)
    # Half of the data would move the embeddings another way.
    moves = [each.model.policy.vectors.numpy()[:, :-1].ravel() for each in (alone, together)]
    assert np.corrcoef(moves)[0, 1] > 0.95


@pytest.mark.parametrize(
    ("config", "expected"),
    [
        ("", None),
        ({"cluster": {"worker": ["a:1"]}, "task": {"type": "worker", "index": 0}}, None),
        ({"cluster": {"worker": ["b:1"], "chief": ["a:1"]}, "task": {"type": "worker", "index": 0}}, 1),
        ({"cluster": {"worker": ["a:1", "b:1"]}, "task": {"type": "worker", "index": 2}}, "cannot be read"),
        ({"cluster": {"worker": ["a:1"], "ps": ["b:1"]}}, "tasks of type ps"),
        ("{", "cannot be read"),
    ],
)
def test_tf_config_is_read_or_refused(monkeypatch, config, expected):
    monkeypatch.setenv("TF_CONFIG", config if isinstance(config, str) else json.dumps(config))
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            Cluster.from_environment()
    else:
        assert Cluster.from_environment() == (expected and Cluster(["a:1", "b:1"], expected))
