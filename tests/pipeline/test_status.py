"""The records of runs, the page and `topk status`, on workdirs that are built by hand."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import topk

from topk_reinforce.common import storage
from topk_reinforce.common.errors import InputError
from topk_reinforce.evaluation.intervals import Headline, mean_of
from topk_reinforce.evaluation.report.status_text import describe_status
from topk_reinforce.models.data.corpus import CorpusSummary, Traffic
from topk_reinforce.serving.indexes.report import IndexReport
from topk_reinforce.serving.releases.manifest import MANIFEST, Lineage, Manifest
from topk_reinforce.serving.releases.registry import EDITIONS, Editions
from topk_reinforce.serving.settings import ServingSettings
from topk_reinforce.steps import run_store
from topk_reinforce.steps.record import record_earnings, recording
from topk_reinforce.steps.run_store import LAST_RUN, LastRun, RunStore, now
from topk_reinforce.steps.workdir import Workdir

ESTIMATE = Headline(value=0.2, low=0.1, high=0.3, logged=0.1, supported=True)


@pytest.fixture(params=["", "file://"], ids=["folder", "bucket"])
def store(request, tmp_path):
    return RunStore(f"{request.param}{tmp_path}")


def version_folder(store, version, within=""):
    return Path(store.workdir.removeprefix("file://"), "serving", within, "scann", str(version))


def add_run(store, version=None, **fields):
    with store.editing(store.begin()) as record:
        defaults = {"verdict": "pushed" if version else "refused", "ended": now(), "estimate": ESTIMATE}
        for name, value in {**defaults, "version": version, **fields}.items():
            setattr(record, name, value)
    if version:
        version_folder(store, version).mkdir(parents=True)
        (version_folder(store, version) / "saved_model.pb").touch()


def withdraw(store, version):
    version_folder(store, version, "withdrawn").parent.mkdir(parents=True, exist_ok=True)
    version_folder(store, version).rename(version_folder(store, version, "withdrawn"))


def clicks(count, impressions, **more):
    return Traffic(impressions=impressions, hours=1, reward_sum=count, reward_squares=count, **more)


def earnings(store, in_service, recent=None, **versions):
    named = {name.removeprefix("v"): traffic for name, traffic in versions.items()}
    record_earnings(store, CorpusSummary.model_construct(recent=recent, versions=named), in_service)
    return {run.version: run.earned for run in store.status().runs}


def test_a_version_keeps_its_fullest_tally_with_late_clicks_and_its_discoveries(store):
    add_run(store, 1)
    add_run(store, 2)
    earnings(store, 1, v1=clicks(10, 100, discovered=7))
    earnings(store, 2, v1=clicks(30, 200))
    earnings(store, 2, v1=clicks(40, 200, items=9))
    found = earnings(store, 2, clicks(1, 999), v1=clicks(1, 50), vother=clicks(5, 10))
    assert (found[1].value, found[1].items_served, found[1].items_discovered) == (0.2, 9, 7)
    assert found[1].attributed and found[2] is None


def test_a_model_is_credited_with_what_its_editions_earned(store):
    add_run(store, 1)
    Editions(models={7: 1, 8: 1}).write(f"{store.workdir}/serving/{EDITIONS}")
    found = earnings(store, 1, v1=clicks(10, 100, items=5), v7=clicks(50, 100, items=9))[1]
    assert (found.value, found.impressions, found.items_served) == (0.3, 200, 9)


def test_logs_that_name_no_version_give_all_the_recent_traffic_until_some_do(store):
    add_run(store, 1)
    found = earnings(store, 1, clicks(100, 1000))[1]
    assert (found.value, found.attributed) == (0.1, False)
    assert "* The logs name no version" in describe_status(store.status())
    assert earnings(store, 1, v1=clicks(3, 10))[1].value == 0.3
    assert earnings(store, 1, clicks(100, 2000))[1].value == 0.3


def test_a_restored_version_is_not_blamed_for_the_traffic_of_the_withdrawn_one(store):
    add_run(store, 1)
    earnings(store, 1, clicks(20, 100))
    add_run(store, 2)
    withdraw(store, 2)
    assert earnings(store, 1, clicks(21, 300))[1].value == 0.2
    storage.remove(str(version_folder(store, 2, "withdrawn")))
    assert [run.rolled_back for run in store.status().runs] == [True, False]


@pytest.mark.parametrize("size", [lambda random: 1, lambda random: random.exponential(30, 400)])
def test_the_interval_of_a_mean_covers_the_truth(size):
    random = np.random.default_rng(0)
    samples = np.array([(random.random(400) < 0.3) * size(random) for _ in range(1000)])
    found = [mean_of(400, sample.sum(), (sample**2).sum()) for sample in samples]
    assert np.mean([each.low < samples.mean() < each.high for each in found]) == pytest.approx(0.95, abs=0.02)


def test_a_few_impressions_with_no_click_do_not_prove_a_rate_of_zero():
    assert dict(mean_of(20, 0, 0)) == pytest.approx({"value": 0, "low": 0, "high": 0.161}, abs=1e-3)


def test_a_streak_outlasts_a_failure_and_a_kill_and_ends_when_serving_changes(store):
    add_run(store, 1)
    add_run(store, 2)
    add_run(store, in_service=2, refused_in_a_row=3)
    add_run(store, verdict="failed")
    add_run(store, in_service=2, refused_in_a_row=4, ended=None)
    assert store.refusals() == store.status().refused_in_a_row == 3
    withdraw(store, 2)
    assert store.refusals() == 0


def test_the_streak_of_an_earlier_release_counts_until_a_run_ends(store):
    add_run(store, 1)
    LastRun(fingerprint="", pushed=False, in_service=1, refused_in_a_row=5).write(
        f"{store.workdir}/{LAST_RUN}"
    )
    assert store.refusals() == 5
    store.supersede_last_run()
    assert store.refusals() == 0


def test_a_run_that_was_killed_after_its_push_gets_its_version(store):
    add_run(store, verdict="unfinished", ended=None, fingerprint="ours")
    add_run(store, verdict="unfinished", ended=None, fingerprint="another")
    path = version_folder(store, version := int(now().timestamp())) / MANIFEST
    path.parent.mkdir(parents=True)
    (version_folder(store, version) / "saved_model.pb").touch()
    Manifest(
        flavour="scann",
        items=7,
        contexts=[],
        serving=ServingSettings(),
        index=IndexReport(kind="exact", recall=1, mass=1, exact_mass=1),
        trained_until="",
        settings={},
        lineage=Lineage(fingerprint="ours", logs=[], traffic=clicks(1, 5), warm_started_from=None),
    ).write(str(path))
    other, ours = store.status().runs
    assert (ours.verdict, ours.version, ours.estimate, other.verdict) == (
        "pushed",
        version,
        ESTIMATE,
        "unfinished",
    )


def test_pruning_spares_the_record_of_the_version_in_service(store, monkeypatch):
    monkeypatch.setattr(run_store, "RUNS_KEPT", 2)
    add_run(store, 1, rows=0)
    for rows in range(1, 5):
        add_run(store, rows=rows)
    store.settle()
    assert [run.rows for run in store.status().runs] == [4, 3, 0]


@pytest.mark.parametrize("content", ["", "[]", '{"format_version": 1}', '{"format_version": 99}'])
def test_a_record_that_cannot_be_read_is_counted_and_stops_nothing(store, tmp_path, content):
    run = store.begin()
    next(tmp_path.glob("runs/*")).write_text(content)
    add_run(store, 1)
    assert "Left out: 1 of the records" in describe_status(store.status())
    with store.editing(run) as record:
        record.rows = 5
    assert [run.rows for run in store.status().runs] == [None, 5]


def test_records_that_cannot_be_written_cost_only_a_warning(tmp_path, caplog):
    (tmp_path / "runs").write_text("in the way")
    add_run(RunStore(str(tmp_path)))
    assert "Cannot update the record of a run" in caplog.text


def test_an_error_is_recorded_and_the_page_stands_alone_and_keeps_text_as_text(store, tmp_path):
    add_run(store, 1, drift=["<b>drift"])
    add_run(store, headline="<b>bad", reasons=["<b>bad, at length"], rows=5, why="<b>why")
    with pytest.raises(InputError), recording(store, {}):
        raise InputError("No column <b>.")
    page = (tmp_path / "status.html").read_text()
    assert "The latest run failed. No column &lt;b&gt;." in page
    assert "<b>" not in page and page.count("&lt;b&gt;") == 6
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}


def test_the_command_needs_neither_the_lock_nor_tensorflow_and_its_keys_are_documented(tmp_path):
    workdir, store = Workdir.open(tmp_path), RunStore(str(tmp_path))
    assert topk("status", tmp_path).stdout == "Nothing is in service\nNo run has started.\n"
    add_run(store, 1)
    earnings(store, 1, clicks(1, 10))
    program = (
        "import sys; sys.modules['tensorflow'] = None; from topk_reinforce.pipeline.cli import main; main()"
    )
    with workdir.locked():
        printed = subprocess.check_output([sys.executable, "-c", program, "status", tmp_path, "--json"])
    status, page = json.loads(printed), Path(__file__).parents[2].joinpath("docs/status.md").read_text()
    (run,) = status["runs"]
    assert status["in_service"]["version"] == 1
    assert [
        key
        for key in (*status, *status["in_service"], *status["withdrawn"], *run, *run["earned"])
        if f"`{key}`" not in page
    ] == []


@pytest.mark.parametrize(("name", "fault"), [("absent", "does not exist"), ("", "is not a workdir")])
def test_the_command_names_a_wrong_folder(tmp_path, name, fault):
    finished = topk("status", tmp_path / name)
    assert (finished.returncode, finished.stdout) == (2, "")
    assert fault in finished.stderr
