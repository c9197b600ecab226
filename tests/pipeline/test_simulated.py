"""The loop of `topk simulate loop`, in a small world."""

import numpy as np

from topk_reinforce.pipeline.simulated import run_loop
from topk_reinforce.simulation.loop import Loop
from topk_reinforce.simulation.loop_findings import BEST, OURS, RIVAL
from topk_reinforce.simulation.production import Service
from topk_reinforce.steps.run_store import RunStore


def test_the_loop_learns_from_its_own_slate_log_and_clicks_and_forgets_no_item(tmp_path):
    loop = Loop(
        Service(items=400, users=120, pool=60, dimensions=4), rounds=2, window_days=1, control_share=0
    )
    found = run_loop({"small": loop}, [0], str(tmp_path))
    ours, best = (np.array(found.rounds["small"][name][0]) for name in (OURS, BEST))
    assert (0.5 * best[:, 0] < ours[:, 0]).all() and (ours[:, 0] < best[:, 0]).all()
    assert ours[:, 1].tolist() == [1, 1] and found.rounds["small"][RIVAL][0][1].servable < 0.9
    first = RunStore(str(next(tmp_path.glob("*/work")))).status().runs[-1]
    assert first.earned.attributed and first.earned.impressions > 2000
    assert "small: Ours" in found.table() and len(found.plot().axes) == 1
