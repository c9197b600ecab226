import io
import json
import subprocess
import sys

import pandas as pd
import pytest
from support import log_frame, topk

from topk_reinforce.pipeline import InputError, load_settings
from topk_reinforce.pipeline.display import printable
from topk_reinforce.pipeline.library.reading import reading_settings
from topk_reinforce.pipeline.library.slates import read_users_of
from topk_reinforce.serving import Event
from topk_reinforce.serving.releases.loading import ServedModel
from topk_reinforce.simulation.policies import served_model
from topk_reinforce.simulation.service import collect_logs, true_value
from topk_reinforce.steps.workdir import Workdir


@pytest.fixture
def logs(tmp_path):
    frame = log_frame(("007", "b", 20, 1), ("007", "a", 10, 2.5), ("7", "a", 30, 0))
    frame.to_csv(tmp_path / "logs.csv", index=False)
    return tmp_path / "logs.csv"


def test_recommend_gives_every_user_distinct_unseen_items(first_run, tmp_path):
    output = tmp_path / "slates.csv"
    finished = topk(
        "recommend", first_run.workdir, "--logs", first_run.folder / "logs.csv", "--k", 10, "--output", output
    )
    assert (finished.returncode, finished.stdout) == (0, "")
    slates, logs = pd.read_csv(output, dtype={"user_id": str}), first_run.logs
    assert list(slates) == ["user_id", "rank", "item_id", "score", "propensity"]
    assert slates.groupby("user_id").item_id.nunique().to_dict() == dict.fromkeys(logs.user_id, 10)
    assert set(slates.item_id) <= set(logs.video)
    assert slates.merge(
        logs[logs.reward > 0], left_on=["user_id", "item_id"], right_on=["user_id", "video"]
    ).empty
    assert slates.propensity.between(0, 1, inclusive="right").all()
    assert (slates.propensity < 1).any()


def test_recommend_for_one_history_warns_of_unknown_ids(first_run):
    finished = topk(
        "recommend", first_run.workdir, "--history", "nobody,knows", "--greedy", "--context", "tab=home"
    )
    slate = pd.read_csv(io.StringIO(finished.stdout))
    assert (slate["rank"].tolist(), set(slate.propensity)) == (list(range(1, 9)), {1})
    assert slate.score.is_monotonic_decreasing
    assert "does not know 2 of the 2 items" in finished.stderr


def test_evaluate_estimates_the_true_reward_on_new_logs(first_run, tmp_path):
    world, old = first_run.world, first_run.old
    logs = collect_logs(world, old, users=1500, pages=10, seed=1).rename(columns={"item_id": "video"})
    logs.to_parquet(tmp_path / "new.parquet")
    finished = topk(
        "evaluate", first_run.workdir, tmp_path / "new.parquet", "--json", "--report", tmp_path / "r.html"
    )
    reward = json.loads(finished.stdout)["off_policy"]
    truth = true_value(
        world, served_model(world, ServedModel.load(str(first_run.workdir)).module, 8), old, 2000, 10
    )
    assert (reward["behaviour"], reward["supported"]) == ("logged", True)
    estimate = json.loads(finished.stdout)["estimate"]
    assert estimate["low"] < truth < estimate["high"]
    assert reward["doubly_robust"]["value"] == estimate["value"] == pytest.approx(truth, rel=0.05)
    assert reward["logged_reward"]["value"] == pytest.approx(logs.reward.mean())
    assert truth > 1.5 * logs.reward.mean()
    assert "Estimated reward per slot" in (tmp_path / "r.html").read_text()


def test_histories_are_the_events_in_order_ignored_ones_too(logs):
    (users,) = read_users_of([str(logs)], load_settings(), [])
    assert dict(zip(users.ids, users.histories(), strict=True)) == {
        "007": [Event("a", 10_000, {}, 2.5), Event("b", 20_000, {})],
        "7": [Event("a", 30_000, {}, 0)],
    }


def test_logs_are_read_as_the_model_was_trained_where_that_fits_them(logs, caplog):
    def columns(trained, **choices):
        return reading_settings([str(logs)], {"columns": trained}, choices).columns

    assert columns({"reward": None, "context": ["tab"], "propensity": "p"}).reward is None
    assert columns({"reward": None}, **{"columns.reward": "reward"}).reward == "reward"
    assert columns({"context": ["tab"], "propensity": "reward"}).propensity == "reward"
    assert "do not fit the model's columns.context, so" in caplog.text
    assert columns({"item": "video"}).item == "item_id"
    with pytest.raises(InputError, match="typo"):
        columns({}, **{"columns.item": "typo"})


def test_inspect(logs):
    summary = json.loads(topk("inspect", logs, "--json").stdout)
    expected = {"rows": 3, "rejected_rows": 0, "users": 2, "items": 2, "reward_sum": 3.5}
    assert summary.items() >= {**expected, "first_time": "1970-01-01T00:00:10+00:00"}.items()
    assert "Users       2" in topk("inspect", logs).stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run logs.csv --workdir new --set columns.item=video", "no column 'video'"),
        ("run logs.csv --workdir new --set los.k=2", "Did you mean loss.k?"),
        ("run logs.csv --workdir new --config missing.yaml", "Cannot read the config file"),
        ("run logs.csv --workdir new --set serving.blocklist=missing", "Cannot read serving.blocklist"),
        ("run missing.csv --workdir new", "does not exist"),
        ("run logs.csv --workdir logs.csv", "Cannot write to logs.csv"),
        ("recommend new", "Give either --logs"),
        ("recommend new --logs logs.csv --output logs.csv", "would be written over"),
    ],
)
def test_bad_input_exits_2_with_the_cause_and_changes_nothing(logs, arguments, message):
    before = logs.read_bytes()
    finished = topk(*arguments.split(), cwd=logs.parent)
    assert (finished.returncode, finished.stdout) == (2, "")
    assert finished.stderr.startswith("Error: ")
    assert message in finished.stderr
    assert (list(logs.parent.iterdir()), logs.read_bytes()) == ([logs], before)


def test_a_second_run_on_a_workdir_is_refused(logs, tmp_path):
    with Workdir.open(tmp_path / "work").locked():
        finished = topk("run", logs, "--workdir", tmp_path / "work")
    assert finished.returncode == 2
    assert "Another run is using" in finished.stderr


def test_text_from_logs_cannot_steer_the_terminal():
    assert printable("é\x1b[2J\n") == "é\\x1b[2J\n"


@pytest.mark.parametrize(
    ("module", "barred"),
    [
        ("pipeline.cli", "tensorflow tfx apache_beam pandas pyarrow"),
        ("pipeline.library.recommender", "tfx apache_beam"),
    ],
)
def test_what_is_slow_to_import_waits_until_it_is_needed(module, barred):
    program = f"import sys, topk_reinforce.{module}; print(list(sys.modules.keys() & {barred.split()}))"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "[]\n"
