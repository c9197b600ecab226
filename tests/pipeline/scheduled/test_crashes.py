"""SIGKILL in each step in turn, and a full disk."""

import signal
import subprocess

import forks
import pytest
from daily_logs import SMALL, small_updates, write_minutes
from killed_run import run_until

from topk_reinforce.common.extras import has_tfx
from topk_reinforce.pipeline import load_settings, run_local
from topk_reinforce.pipeline.cli.terminal import UnexpectedError, quietly
from topk_reinforce.serving import Recommender
from topk_reinforce.serving.releases.manifest import FLAVOURS, flavours_in
from topk_reinforce.serving.releases.registry import Registry
from topk_reinforce.steps.run_store import RunStore

KILL_POINTS = {
    "ingest": ("topk_reinforce.ingest.staging", "write_shard"),
    **({"validate": ("topk_reinforce.components.statistics:Executor", "Do")} if has_tfx() else {}),
    "train": ("topk_reinforce.models.training.backup:Backup", "save"),
    "index": ("topk_reinforce.serving.export.exporter:Exporter", "_write"),
    "evaluate": ("topk_reinforce.evaluation.gate", "read_checkpoint"),
    "push": ("topk_reinforce.serving.releases.registry", "stage"),
}


def visible_files(workdir):
    return {path: path.read_bytes() for path in workdir.glob("serving/*/[0-9]*/**/*") if path.is_file()}


def test_an_update_killed_in_any_step_leaves_serving_whole_and_the_next_one_finishes(
    two_days, caplog, tmp_path
):
    logs = [two_days.logs[0], str(write_minutes(tmp_path, two_days.logs[0]))]
    served = visible_files(two_days.workdir)
    for step, point in KILL_POINTS.items():
        process = forks.CONTEXT.Process(target=run_until, args=(*point, logs, two_days.workdir))
        process.start()
        process.join()
        assert process.exitcode == -signal.SIGKILL, step
        assert visible_files(two_days.workdir) == served, step

    with small_updates():
        result = run_local(logs, two_days.workdir, load_settings(overrides=SMALL))
    assert (result.pushed, result.kind, result.files_read) == (True, "update", 0)
    lineage = Registry(f"{two_days.workdir}/serving").manifest(result.version).lineage
    assert (lineage.warm_started_from, lineage.updated_share) == (two_days.first, pytest.approx(12 / 612))
    assert f"Training goes on from step {result.training_steps}." in caplog.text
    assert len(Recommender(two_days.workdir).recommend([["25"]], k=5)[0]) == 5
    verdicts = [run.verdict for run in RunStore(str(two_days.workdir)).status().runs]
    assert verdicts == ["pushed", *["unfinished"] * len(KILL_POINTS), "pushed"]
    assert len(list(two_days.workdir.glob("artifacts/*"))) == 2
    assert not [*two_days.workdir.glob("serving/*/.*"), *two_days.workdir.glob("training")]


def test_a_disk_that_fills_in_a_push_shows_no_part_of_the_version(two_days, tmp_path):
    (exports,) = two_days.workdir.glob("artifacts/*/Indexer/exports/*/Format-Serving")
    size = sum(
        path.stat().st_blocks * 512
        for name in FLAVOURS
        for path in (exports / name).rglob("*")
        if path.is_file()
    )
    (disk := tmp_path / "disk").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size * 7 // 4}", "tmpfs", disk]).returncode:
        pytest.skip("mounting a small disk needs root")
    try:
        releases = Registry(str(disk / "serving"))
        releases.push(flavours_in(exports))
        served = visible_files(disk)
        with pytest.raises(UnexpectedError, match="The disk is full"), quietly():
            releases.push(flavours_in(exports))
        assert visible_files(disk) == served
        assert not list(disk.glob("serving/*/.*"))
    finally:
        subprocess.run(["umount", disk], check=True)
