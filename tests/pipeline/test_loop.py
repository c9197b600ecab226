"""The guides' own commands: train, serve, post the clicks and retrain, and then try a second model."""

import contextlib
import os
import re
import signal
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from support import TOPK

import topk_reinforce as topk
from topk_reinforce.evaluation.holdout import Holdout
from topk_reinforce.evaluation.measure import served_policy
from topk_reinforce.evaluation.replay import replay
from topk_reinforce.models.data.corpus import Corpus
from topk_reinforce.serving import Recommender

DOCS = Path(__file__).parents[2] / "docs"
# Free ports, short training, an estimate for the guide's slates of 4,
# and no gate, whose verdict on so few rows is a matter of chance.
PRELUDE = """
topk() {
    case $1 in
        serve) exec "$TOPK" "$@" --rest-port 0 --grpc-port 0 ;;
        run) "$TOPK" "$@" --set training.epochs=1 --set serving.k=4 --set evaluation.gate=false ;;
        *) "$TOPK" "$@" ;;
    esac
}
"""


def run_guide(name, folder):
    script = PRELUDE + "".join(re.findall(r"```sh\n(.*?)```", (DOCS / name).read_text(), re.S))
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


def test_served_slates_and_their_clicks_train_the_next_model(tmp_path):
    run_guide("loop.md", tmp_path)

    (slates,), (clicks,) = (
        map(pd.read_csv, tmp_path.glob(f"events/{kind}-*")) for kind in ("slates", "reactions")
    )
    assert slates.item_id[slates.user_id == "ann"].head(3).mod(2).tolist() == [1, 1, 1]
    work, (version,) = tmp_path / "work", set(slates.model_version)
    corpus = Corpus(str(max(work.glob("artifacts/**/summary.json")).parent))
    summary = corpus.summary
    assert (summary.impressions, summary.joined_reactions, len(clicks)) == (12_000 + len(slates), 60, 60)
    assert (summary.unmatched_reactions, summary.notes) == (0, [])
    served = summary.versions[str(version)]
    assert served.impressions == len(slates) - summary.pending_rows
    assert sum(split.with_propensity for split in summary.splits.values()) == served.impressions
    assert len(list(work.glob("serving/portable/[0-9]*"))) == 2

    # Given the histories that it was served with, a model gives each of its own slots the logged chance.
    first, weights = Recommender(work / f"serving/scann/{version}"), []
    for holdout in filter(None, (Holdout.read(corpus, split, 20_000) for split in summary.splits)):
        own = holdout.logged_behaviour > 0
        chances = replay(served_policy(first._served), holdout).target
        weights += list(chances[own] / holdout.logged_behaviour[own])
    assert weights == pytest.approx([1] * served.impressions, rel=1e-3)

    # The folder alone is enough, and has the attributes too.
    alone = topk.fit(tmp_path / "events", {"training.epochs": 1}, progress=False)
    assert list(alone._served.load_checkpoint().vocabulary.attributes) == ["region"]
    reward = first.evaluate(tmp_path / "events").to_dict()["off_policy"]
    assert reward["behaviour"] == "logged"
    assert reward["logged_reward"]["value"] == pytest.approx(served.reward_sum / served.impressions)

    run_guide("experiments.md", tmp_path)
    found = topk.compare(tmp_path / "events", workdir=work)
    assert (found.refusals, found.winner, len(found.arms)) == ([], None, 2)
    # The time for which both were served may leave out the first and the last few.
    assert 270 < sum(arm.users for arm in found.arms.values()) <= 300
    assert all(0.3 < arm.metrics["Reward per user"].value < 0.7 for arm in found.arms.values())
    assert found.verdict in (tmp_path / "experiment.html").read_text()
