import json
import shutil
from types import SimpleNamespace

import pytest
from support import topk_afresh

from topk_reinforce.simulation.policies import old_recommender
from topk_reinforce.simulation.service import collect_logs
from topk_reinforce.simulation.world import World, WorldShape

CONFIG = """
columns: {item: video, context: tab, propensity: propensity}
split: {holdout: 0.3}
training: {epochs: 2}
serving: {k: 8}
"""


@pytest.fixture(scope="session")
def first_run(tmp_path_factory):
    """One real `topk run`, in a folder with a space in its name, on ids that need care."""
    folder = tmp_path_factory.mktemp("first") / "our logs"
    folder.mkdir()
    world = World(WorldShape(items=100, topics=3, skew=0.8), seed=0)
    world.item_ids = '<img src=x> "é", ' + world.item_ids
    old = old_recommender(world, 5)
    logs = collect_logs(world, old, users=1000, pages=10, seed=0).rename(columns={"item_id": "video"})
    logs = logs.assign(user_id=logs.user_id.str[4:].str.zfill(5), tab="home")
    logs.to_csv(folder / "logs.csv", index=False)
    (folder / "topk.yaml").write_text(CONFIG)
    finished = topk_afresh(
        "run", "logs.csv", "--workdir", "work", "--config", "topk.yaml", "--json", cwd=folder
    )
    assert finished.returncode == 0, finished.stderr
    return SimpleNamespace(
        folder=folder,
        workdir=folder / "work",
        config=folder / "topk.yaml",
        world=world,
        old=old,
        logs=logs,
        stderr=finished.stderr,
        result=json.loads(finished.stdout),
    )


@pytest.fixture
def in_service(first_run, tmp_path):
    """A new workdir that serves the first run's model."""
    shutil.copytree(first_run.workdir / "serving", tmp_path / "work/serving")
    return tmp_path / "work"
