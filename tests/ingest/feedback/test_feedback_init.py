"""`topk init` recognises separate reactions, and leaves other logs of events alone."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from topk_reinforce.common.errors import InputError
from topk_reinforce.pipeline.cli.app import app

CASES = Path(__file__).with_name("cases")


@pytest.fixture
def inspected(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(path, *overrides):
        options = [f"--set={override}" for override in overrides]
        CliRunner().invoke(app, ["init", str(path), *options], catch_exceptions=False)
        shown = CliRunner().invoke(app, ["inspect", str(path), "--config=topk.yaml", "--json"])
        found = json.loads(shown.stdout)
        assert (found["rejected_rows"], found["unmatched_reactions"]) == (0, 0)
        assert not any("feedback" in note for note in found["notes"])
        return [found[name] for name in ("rows", "impressions", "users", "items", "reward_sum")]

    return run


@pytest.mark.parametrize(
    ("case", "overrides", "expected"),
    [
        ("event_stream.csv", [], [8, 6, 2, 4, 2]),
        ("event_names.csv", [], [7, 4, 2, 3, 6]),
        ("two_tables", [], [8, 6, 2, 4, 2]),
        ("two_tables/impressions.csv", [f"feedback.path={CASES}/two_tables/clicks.csv"], [8, 6, 2, 4, 2]),
    ],
)
def test_both_shapes_are_recognised(inspected, case, overrides, expected):
    assert inspected(CASES / case, *overrides) == expected


def test_dated_files_of_events_get_a_glob_and_values(inspected, tmp_path):
    (tmp_path / "logs").mkdir()
    shutil.copy(CASES / "two_tables/impressions.csv", tmp_path / "logs")
    (tmp_path / "logs/feedback-1.csv").write_text("Request ID;sku;action\nr1;a;click\nr1;a;purchase\n")
    assert inspected("logs") == [8, 6, 2, 4, 5]
    assert f'path: "{tmp_path}/logs/feedback*"' in Path("topk.yaml").read_text()


def test_reactions_that_no_one_path_names_are_a_question(inspected, tmp_path):
    shutil.copytree(CASES / "two_tables", "logs")
    shutil.copy("logs/clicks.csv", "logs/orders.csv")
    with pytest.raises(InputError, match="look like reactions"):
        inspected("logs")


@pytest.mark.parametrize("events", [("skip", "click"), ("impression", "click"), ("view", "cart", "purchase")])
def test_a_row_for_each_impression_is_not_joined_however_often_items_repeat(inspected, events):
    random = np.random.default_rng(0)
    rows = [
        f"u{random.integers(5)},i{random.integers(5)},{1_700_000_000 + 60 * row},{random.choice(events)}\n"
        for row in range(500)
    ]
    Path("log.csv").write_text("user_id,item_id,timestamp,event\n" + "".join(rows))
    assert inspected("log.csv")[:2] == [500, 500]
