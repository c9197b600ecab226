"""Executes the commands of the spec's containers."""

import json
import tarfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import yaml
from pipeline.kubeflow.launcher import Run
from support import topk

from topk_reinforce.pipeline.kubeflow.invocation import Invocation, Slot
from topk_reinforce.steps.run_store import RunStore

# Kubernetes, the launcher or a decoder would each change a part of this.
ODD = "$(KFP_POD_NAME) $$ {{$.inputs.parameters['workdir']}} %24 é"
SETTINGS = {
    "columns": {"item": ODD},
    "model": {"dimensions": 4},
    "training": {"epochs": 1},
    "trajectories": {"history": 4},
    "serving": {"k": 3},
    "evaluation": {"gate": False},
}


def write_day(folder, day, items, liked=6):
    random, rows = np.random.default_rng(day), 600
    shown = random.integers(items, size=rows)
    folder.mkdir(exist_ok=True)
    pd.DataFrame(
        {
            "user_id": random.integers(60, size=rows),
            ODD: [f"i{item}" for item in shown],
            "timestamp": 1_700_000_000 + 86_400 * day + random.integers(86_400, size=rows),
            "reward": (shown < liked).astype(int),
        }
    ).to_csv(folder / f"day-{day}.csv", index=False)


def compile_in(folder, *options):
    (folder / "topk.yaml").write_text(yaml.safe_dump(SETTINGS))
    arguments = [
        "logs $$",
        "--image",
        "topk:1",
        "--pipeline-root",
        "minio://bucket/root",
        "--workdir",
        "work $$",
    ]
    compiled = topk(
        "kubeflow",
        "compile",
        *arguments,
        "--config",
        "topk.yaml",
        "--output",
        "spec.yaml",
        *options,
        cwd=folder,
    )
    assert compiled.returncode == 0, compiled.stderr
    return folder / "spec.yaml"


def manifests(folder, flavour="scann"):
    paths = sorted((folder / "work $$/serving" / flavour).glob("*/assets.extra/manifest.json"))
    return {int(path.parents[1].name): json.loads(path.read_text()) for path in paths}


@pytest.fixture(scope="module")
def recurring(tmp_path_factory):
    """One spec, run three times: on a day of logs, on the same day, and with a second day."""
    folder = tmp_path_factory.mktemp("recurring")
    spec = compile_in(folder)
    write_day(folder / "logs $$", 0, items=12)
    first = Run(spec, folder, is_old=True, executed=["indexer", "outcome"])
    idle = Run(spec, folder)
    after_idle = manifests(folder)
    write_day(folder / "logs $$", 1, items=15)
    second = Run(spec, folder)
    return SimpleNamespace(folder=folder, first=first, idle=idle, after_idle=after_idle, second=second)


def test_the_containers_push_a_model_and_then_a_warm_started_one(recurring):
    for run in (recurring.first, recurring.second):
        assert run.statuses == dict.fromkeys(run.spec.root.dag.tasks, 0), run.errors
    (older, cold), (newer, warm) = manifests(recurring.folder).items()
    assert (cold["lineage"]["warm_started_from"], cold["items"]) == (None, 12)
    assert (warm["lineage"]["warm_started_from"], warm["items"]) == (older, 15)
    assert list(manifests(recurring.folder, "portable")) == [older, newer]
    assert f"Pushed version {newer} " in recurring.second.finished["outcome"].stdout
    assert recurring.second.artifacts["trajectory-gen", "examples"].metadata["files_read"] == 1


def test_the_containers_keep_the_records_and_the_page(recurring):
    second, first = RunStore(str(recurring.folder / "work $$")).status().runs
    assert [first.version, second.version] == list(manifests(recurring.folder))
    assert list(second.seconds) == ["ingest", "validate", "train", "index", "evaluate", "push"]
    assert (second.rows, second.servable_items, first.earned.impressions) == (1200, 15, 600)
    assert f"Version {second.version} is in service" in (recurring.folder / "work $$/status.html").read_text()


def test_a_run_with_nothing_new_succeeds_after_its_first_task(recurring):
    assert recurring.idle.statuses == {"check": 0}
    assert "Nothing new" in recurring.idle.finished["check"].stdout
    assert len(recurring.after_idle) == 1


def test_the_users_text_reaches_the_steps_unchanged(recurring):
    manifest = next(iter(manifests(recurring.folder).values()))
    assert manifest["settings"]["columns"]["item"] == ODD
    assert manifest["lineage"]["logs"][0]["path"] == str(recurring.folder / "logs $$/day-0.csv")
    # Properties are put on later steps' command lines.
    recorded = recurring.first.artifacts["pusher", "pushed_model"].metadata["settings"]
    assert "KFP_POD_NAME" in recorded and "$" not in recorded and "{{" not in recorded


def test_the_report_is_an_artifact_of_one_html_file(recurring):
    run = recurring.second
    assert "<html" in run.stored(run.artifacts["evaluator", "report"].uri).read_text()


def test_a_refusal_fails_only_the_last_task_and_is_not_repeated(tmp_path):
    write_day(tmp_path / "logs $$", 0, items=12, liked=1)
    # Everyone is shown the one item that is liked, which the gate calls a collapse.
    greedy = "serving={k: 1, k_greedy: 1, allow_repeats: true}"
    options = ["--set", "evaluation.gate=true", "--set", greedy, "--pipeline-root", "shared disk"]
    spec = compile_in(tmp_path, *options)
    run = Run(spec, tmp_path)
    assert run.statuses == {**dict.fromkeys(run.spec.root.dag.tasks, 0), "outcome": 3}, run.errors
    verdict = run.stored(run.artifacts["evaluator", "evaluation"].uri) / "verdict.json"
    checks = json.loads(verdict.read_text())["checks"]
    reasons = [check["detail"] for check in checks if check["judged"] and not check["passed"]]
    assert reasons and all(reason in run.finished["outcome"].stderr for reason in reasons)
    assert manifests(tmp_path) == {}
    assert Run(spec, tmp_path).statuses == {"check": 0}


def test_bad_input_stops_the_run_at_its_first_task_with_a_message(tmp_path):
    write_day(tmp_path / "logs $$", 0, items=12)
    run = Run(compile_in(tmp_path, "--set", "columns.user=customer"), tmp_path)
    assert run.statuses == {"check": 2}
    assert "Error: " in run.errors and "customer" in run.errors and "Traceback" not in run.errors


def test_an_image_of_another_release_says_so(tmp_path):
    spec = compile_in(tmp_path)
    spec.write_text(spec.read_text().replace("seed", "later_setting"))
    run = Run(spec, tmp_path)
    assert run.statuses == {"check": 2}
    assert "same release" in run.errors and "later_setting" in run.errors


def test_a_long_property_cannot_overflow_a_later_command_line(tmp_path):
    outputs = {"pushed_model": Slot("", "minio://bucket/pushed", "", {})}
    invocation = Invocation("Pusher", None, {}, outputs, tmp_path / "reply.json")
    invocation.reply({}, {"pushed_model": {"logs": json.dumps(["day.csv"] * 50_000), "pushed": 1}})
    (artifact,) = json.loads(invocation.reply_path.read_text())["artifacts"]["pushed_model"]["artifacts"]
    assert artifact["metadata"]["pushed"] == 1
    assert "manifest" in artifact["metadata"]["logs"] and len(artifact["metadata"]["logs"]) < 100


def test_a_spec_that_a_release_compiled_still_runs_on_its_workdir(tmp_path):
    with tarfile.open(Path(__file__).parents[2] / "releases/5b9bef0.tar.xz") as archive:
        archive.extractall(tmp_path)
    spec = tmp_path / "spec.yaml"
    spec.write_text(spec.read_text().replace("/release/", f"{tmp_path}/"))
    run = Run(spec, tmp_path)
    assert run.statuses == dict.fromkeys(run.spec.root.dag.tasks, 0), run.errors
    older, newer = sorted(tmp_path.glob("work/serving/scann/*"))
    manifest = json.loads((newer / "assets.extra/manifest.json").read_text())
    assert manifest["lineage"]["warm_started_from"] == int(older.name)
