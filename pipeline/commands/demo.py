"""`topk demo`"""

import os
import shlex
import shutil
import sys
from typing import Annotated

import typer

from ...models.progress import report_step
from ..terminal import quietly
from .run import exit_if_refused, run_quietly, summarise

SLOTS = 5


def demo(
    workdir: Annotated[str, typer.Option(help="The folder for the logs and the model.")] = "topk-demo",
) -> None:
    """Simulate a biased recommender's logs, and run the whole pipeline on them."""
    from ..config import load_settings
    from ..workdir import Workdir

    Workdir.open(workdir)
    logs = os.path.join(workdir, "simulated-logs.csv")
    with quietly():
        report_step("simulate")
        from ...serving.loading import ServedModel
        from ...serving.recommender import Recommender
        from ...simulation import service
        from ...simulation.world import World, WorldShape

        world = World(WorldShape(items=500, topics=8), seed=0)
        old = service.old_recommender(world, SLOTS)
        service.collect_logs(world, old, users=2500, pages=16, seed=0).to_csv(logs, index=False)
    result = run_quietly([logs], workdir, load_settings(overrides=["columns.propensity=propensity"]))
    print(summarise(result, workdir))
    exit_if_refused(result)

    with quietly():
        users = service.returning_users(world, old, count=1000, pages=10, seed=1)
        served = service.served_policy(world, ServedModel.load(workdir).module, k=16)
        before, after = (service.true_value(world, policy, users) for policy in (old, served))
        histories = [world.item_ids[world.topic == topic][:3].tolist() for topic in range(3)]
        slates = Recommender(workdir).recommend(histories, k=SLOTS, seed=0)
    print(
        f"\nThe simulator knows the truth: {after:.2f} per slot for this model, {before:.2f} for the old one.\n"
    )
    for history, slate in zip(histories, slates, strict=True):
        print(f"  After {' '.join(history)}\n    recommend {' '.join(place.item for place in slate)}")
    topk = "topk" if shutil.which("topk") else shlex.quote(os.path.relpath(sys.argv[0]))
    print(f"\nNext: {topk} recommend {shlex.quote(workdir)} --history {','.join(histories[0])}")
