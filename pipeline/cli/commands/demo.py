"""`topk demo`"""

import os
import shlex
import shutil
import sys
from typing import Annotated

import typer

from ....common.progress import report_step
from ....common.storage import whole_file
from ..terminal import quietly
from .run import exit_if_refused, run_quietly, short_path, summarise

SLOTS = 5
PAGES = 16


def demo(
    workdir: Annotated[str, typer.Option(help="The folder for the logs and the model.")] = "topk-demo",
) -> None:
    """Simulate a biased recommender's logs, and run the whole pipeline on them."""
    from ....steps.workdir import Workdir
    from ...config import load_settings

    Workdir.open(workdir)
    logs = os.path.join(workdir, "simulated-logs.csv")
    with quietly():
        report_step("simulate")
        from ....serving.predictor import Predictor
        from ....serving.releases.loading import ServedModel
        from ....simulation import policies, service
        from ....simulation.world import World, WorldShape

        world = World(WorldShape(items=300, topics=6, skew=0.8), seed=0)
        old = policies.old_recommender(world, SLOTS)
        with whole_file(logs) as path:
            service.collect_logs(world, old, users=2500, pages=PAGES, seed=0).to_csv(path, index=False)
    settings = load_settings(overrides=["columns.propensity=propensity", "training.warm_start=false"])
    result = run_quietly([logs], workdir, settings, force=True)
    print(summarise(result, workdir))
    exit_if_refused(result)

    with quietly():
        model = ServedModel.load(workdir)
        served = policies.served_model(world, model.module, k=16)
        before, after = (
            service.true_value(world, policy, old, users=300, pages=PAGES) for policy in (old, served)
        )
        popular = (-world.log_popularity).argsort()
        histories = [
            world.item_ids[popular[world.topic[popular] == topic][:4]].tolist() for topic in range(3)
        ]
        slates = Predictor(model).recommend(histories, k=SLOTS, seed=0)
    print(f"\nTrue reward per slot, which only a simulator knows: {after:.2f}, up from {before:.2f}\n")
    for history, slate in zip(histories, slates, strict=True):
        print(f"  After {' '.join(history)}\n    recommend {' '.join(place.item for place in slate)}")
    topk = "topk" if shutil.which("topk") else shlex.quote(short_path(sys.argv[0]))
    print(f"\nNext: {topk} recommend {shlex.quote(workdir)} --history {','.join(histories[0])}")
