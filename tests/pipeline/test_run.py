"""The whole pipeline, through the command line."""

import json
import os
import re
import subprocess
from pathlib import Path

import pyarrow as pa
import pytest
from support import log_frame, ml_metadata, topk

from topk_reinforce.common.extras import has_tfx
from topk_reinforce.ingest.trajectories.timeline import hash_users
from topk_reinforce.pipeline import TrainingDivergedError, load_settings, run_local
from topk_reinforce.serving import Recommender
from topk_reinforce.serving.releases.base_path import list_versions
from topk_reinforce.steps.run_store import LAST_RUN, LastRun, RunStore


def versions(workdir):
    scann, portable = (list_versions(str(workdir / "serving" / flavour)) for flavour in ("scann", "portable"))
    assert scann == portable
    return scann


def test_a_run_pushes_both_exports_and_says_what_it_did(first_run):
    result = first_run.result
    assert (result["pushed"], result["warm_started"], versions(first_run.workdir)) == (
        True,
        False,
        [result["version"]],
    )
    assert [result[key] for key in ("rows", "rejected_rows", "users", "items")] == [50_000, 0, 1000, 100]
    assert list(result["estimate"]) == ["value", "low", "high", "logged", "supported"]
    assert result["estimate"]["logged"] < result["estimate"]["low"] and result["estimate"]["supported"]
    assert list(result["seconds"]) == [
        "ingest",
        *["validate"] * has_tfx(),
        "train",
        "index",
        "evaluate",
        "push",
    ]
    assert list(Path(result["tensorboard"]).glob("events.out.tfevents.*"))


def test_the_status_has_what_the_run_reported(first_run):
    status, result = json.loads(topk("status", first_run.workdir, "--json").stdout), first_run.result
    (run,) = status["runs"]
    for key in ("version", "estimate", "rows", "impressions", "warm_started", "training_steps", "seconds"):
        assert run[key] == result[key], key
    assert (run["verdict"], run["kind"], run["impressions"], run["earned"]) == (
        "pushed",
        "full",
        50_000,
        None,
    )
    assert (status["in_service"]["version"], status["in_service"]["servable_items"]) == (run["version"], 100)
    assert first_run.workdir / run["report"] == Path(result["report"])
    assert run["report"] in Path(result["status_page"]).read_text()


def test_the_libraries_noise_goes_to_the_log_file(first_run):
    steps = [line for line in first_run.stderr.splitlines() if not line.startswith("  epoch")]
    assert steps == [
        "Loading TensorFlow",
        "Reading logs",
        *["Checking data"] * has_tfx(),
        "Training",
        "Indexing",
        "Evaluating",
        "Pushing",
    ]
    (log,) = (first_run.workdir / "run-logs").iterdir()
    assert "apache_beam" in log.read_text()


@pytest.mark.tfx
def test_both_drivers_give_the_same_slates_and_verdict_and_share_a_workdir(first_run, tmp_path, monkeypatch):
    logs, settings = [first_run.folder / "logs.csv"], load_settings(first_run.config)
    monkeypatch.setattr("topk_reinforce.pipeline.runners.local.has_tfx", lambda: False)
    result = run_local(logs, tmp_path, settings)
    assert "validate" not in result.seconds and not (tmp_path / "metadata.sqlite").exists()
    assert result.estimate == pytest.approx(first_run.result["estimate"], rel=1e-3)
    histories = first_run.world.item_ids[:60].reshape(20, 3).tolist()
    direct, with_tfx = (
        [[place.item for place in slate] for slate in Recommender(workdir).recommend(histories, seed=0)]
        for workdir in (tmp_path, first_run.workdir)
    )
    assert direct == with_tfx
    monkeypatch.undo()
    assert "Nothing new" in run_local(logs, tmp_path, settings).skipped


@pytest.mark.skipif("TFX_STACK" not in os.environ, reason="`make test-newest` names the other stack.")
def test_the_stack_of_tfx_and_of_the_deployed_tf_serving_gives_the_same_slates(first_run):
    """Its TensorFlow would refuse an op or an attribute that it lacks."""
    for flavour in ("portable", "scann"):
        command = ["recommend", first_run.workdir / "serving" / flavour, "--greedy", "--history", ""]
        theirs = subprocess.run([f"{os.environ['TFX_STACK']}/topk", *command], capture_output=True, text=True)
        assert theirs.returncode == 0, theirs.stderr
        ours, theirs = (re.findall(r"topic\d-\d+", each.stdout) for each in (topk(*command), theirs))
        assert ours == theirs and len(ours) == 8


@pytest.mark.tfx
def test_every_step_leaves_a_standard_artifact(first_run):
    with ml_metadata(first_run.workdir) as metadata:
        kinds = {artifact.type: artifact for artifact in metadata.store.get_artifacts()}
    assert set(kinds) == {
        *("Examples", "ExampleStatistics", "Schema", "ExampleAnomalies", "Model", "ModelRun"),
        *("ModelEvaluation", "ModelBlessing", "PushedModel"),
    }
    assert json.loads(kinds["Examples"].properties["split_names"].string_value) == ["train", "eval", "test"]
    assert Path(kinds["ModelBlessing"].uri, "BLESSED").exists()


def test_the_report_stands_alone_and_keeps_ids_as_text(first_run):
    page = Path(first_run.result["report"]).read_text()
    assert "&lt;img src=x&gt;" in page
    assert "<img src=x>" not in page
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
    assert re.findall("<h[12]>(.*?)</h", page)[:3] == [
        "Passed: this model ships",
        "Estimated reward per slot",
        "The gate's checks",
    ]
    assert page.index("Served next, it should earn") < page.index("Sample slates") < page.index("Diagnostics")


def test_a_model_trained_on_inverted_rewards_is_refused_and_serving_stays(first_run, in_service, tmp_path):
    logs = first_run.logs.copy()
    # Only the test users keep their true rewards, as after a fault in the job that labels the rest.
    low_bits = hash_users(pa.array(logs.user_id)) % 2**32
    inverted = ~((low_bits < 0.3 * 2**32) & (low_bits % 2 == 1))
    logs.loc[inverted, "reward"] = 1.0 * (logs.reward[inverted] == 0)
    logs.to_parquet(tmp_path / "logs.parquet")
    earlier = LastRun(fingerprint="an earlier refusal", pushed=False, in_service=first_run.result["version"])
    earlier.write(str(in_service / LAST_RUN))
    finished = topk("run", tmp_path / "logs.parquet", "--workdir", in_service, "--config", first_run.config)
    assert finished.returncode == 3
    assert re.search(
        "refused.*significantly worse.*Estimated reward per slot.*2 runs in a row", finished.stderr
    )
    status = RunStore(str(in_service)).status()
    assert (status.refused_in_a_row, status.runs[0].verdict) == (2, "refused")
    assert status.runs[0].reasons[0].startswith(status.runs[0].headline)
    assert "2 runs in a row" in (in_service / "status.html").read_text()
    assert finished.stdout.startswith("Refused") and "status.html" in finished.stdout
    assert versions(in_service) == [first_run.result["version"]]


def test_a_sound_retrain_is_accepted(first_run, in_service):
    result = run_local(
        [first_run.folder / "logs.csv"], in_service, load_settings(first_run.config, ["seed=1"])
    )
    assert versions(in_service) == [first_run.result["version"], result.version]
    assert f"for version {first_run.result['version']} in service" in Path(result.report).read_text()


def test_a_loss_that_is_not_finite_pushes_nothing(tmp_path, random_logs):
    random_logs.to_csv(tmp_path / "logs.csv", index=False)
    with pytest.raises(TrainingDivergedError):
        run_local(
            [tmp_path / "logs.csv"],
            tmp_path,
            load_settings(overrides=["training.embedding_learning_rate=1e30"]),
        )
    assert versions(tmp_path) == []
    (run,) = RunStore(str(tmp_path)).status().runs
    assert (run.verdict, run.rows, list(run.seconds)[-1]) == ("failed", len(random_logs), "train")
    assert "The latest run failed" in (tmp_path / "status.html").read_text()


def test_three_users_and_ten_items_are_enough_and_the_workdir_may_lie_among_the_logs(tmp_path):
    log_frame(*[(f"u{n % 3}", f"{n % 10:03}", n, n % 2) for n in range(40)]).to_csv(
        tmp_path / "logs.csv", index=False
    )
    overrides = ["training.epochs=1", "model.cell=gru", "loss.correction=none"]
    assert run_local([tmp_path], tmp_path / "work", load_settings(overrides=overrides)).pushed
    (slate,) = Recommender(tmp_path / "work").recommend([["007"]])
    assert sorted(place.item for place in slate) == [f"{n:03}" for n in range(10) if n != 7]
    assert json.loads(topk("inspect", tmp_path, "--json").stdout)["rows"] == 40
