"""The guide's own commands go once round the loop: serve, log, add the clicks and retrain."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from support import TOPK

from topk_reinforce.models.data.corpus import CorpusSummary
from topk_reinforce.serving import Recommender

GUIDE = Path(__file__).parents[2] / "docs/loop.md"
# Free ports, short training, and no gate, whose verdict on so few rows is a matter of chance.
PRELUDE = """
topk() {
    case $1 in
        serve) exec "$TOPK" "$@" --rest-port 0 --grpc-port 0 ;;
        run) "$TOPK" "$@" --set training.epochs=1 --set evaluation.gate=false ;;
        *) "$TOPK" "$@" ;;
    esac
}
"""


def run_guide(folder):
    """From its second step on, as for a reader who has a model already."""
    script = PRELUDE + "".join(re.findall(r"```sh\n(.*?)```", GUIDE.read_text(), re.S)[1:])
    path = f"{Path(TOPK).parent}:{os.environ['PATH']}"
    environment = {**os.environ, "TOPK": TOPK, "PATH": path, "no_proxy": "127.0.0.1"}
    with (folder / "output").open("w") as output:
        shell = subprocess.Popen(
            ["bash", "-ec", script],
            cwd=folder,
            env=environment,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        assert shell.wait(900) == 0, (folder / "output").read_text()
    finally:
        # A failed command leaves the server running.
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)


def test_served_slates_and_their_clicks_train_the_next_model(first_run, in_service, tmp_path):
    (tmp_path / "old-logs").mkdir()
    first_run.logs[:5000].to_csv(tmp_path / "old-logs/logs.csv", index=False)
    shutil.copy(first_run.config, tmp_path)
    first = Recommender(in_service)
    run_guide(tmp_path)
    slates = pd.concat(map(pd.read_csv, (tmp_path / "slates").iterdir()))
    clicks = pd.read_csv(tmp_path / "clicks.csv")

    (summary,) = (CorpusSummary.read(str(path)) for path in in_service.glob("artifacts/**/summary.json"))
    assert (summary.impressions, summary.joined_reactions) == (5000 + len(slates), len(clicks))
    assert (summary.unmatched_reactions, summary.notes) == (0, [])
    served = summary.versions[str(first_run.result["version"])]
    assert served.impressions == len(slates) - summary.pending_rows
    assert sum(split.with_propensity for split in summary.splits.values()) == 5000 + served.impressions
    assert len(list(in_service.glob("serving/portable/[0-9]*"))) == 2

    # A model's own logs should say that it earns what it earned.
    reward = first.evaluate(tmp_path / "slates", feedback=tmp_path / "clicks.csv").to_dict()["off_policy"]
    assert (reward["behaviour"], reward["supported"]) == ("logged", True)
    assert reward["logged_reward"]["value"] == pytest.approx(served.reward_sum / served.impressions)
    assert reward["snips"]["value"] == pytest.approx(reward["logged_reward"]["value"], rel=0.15)
