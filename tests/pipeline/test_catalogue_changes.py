"""A catalogue's filters and availability, from its file to the slates."""

import pandas as pd
from daily_logs import SMALL, write_day
from typer.testing import CliRunner

from topk_reinforce.ingest.availability import read_availability
from topk_reinforce.pipeline import load_settings, run_local
from topk_reinforce.pipeline.cli.app import app
from topk_reinforce.pipeline.runners.up_to_date import nothing_new
from topk_reinforce.serving import Recommender
from topk_reinforce.steps.run_store import RunStore


def write_catalogue(folder, unavailable, **changes):
    """Items 0 to 19 are in the logs."""
    items = pd.DataFrame({"item_id": range(21), "Shop": ["north", "south, east", ""] * 7} | changes)
    items.assign(available=~items.item_id.isin(unavailable)).sample(
        frac=1, random_state=len(unavailable)
    ).to_csv(folder / "items.csv", index=False)
    return load_settings(overrides=[*SMALL, f"catalogue.path={folder}/items.csv", "catalogue.filters=shop"])


def test_only_availability_and_order_leave_a_catalogues_digest_as_it_is(tmp_path):
    def digest(*arguments, **changes):
        return read_availability(write_catalogue(tmp_path, *arguments, **changes)).digest_of_the_rest

    assert digest([1]) == digest([2, 3]) != digest([1], Shop=["north"] * 21)


def test_filters_reach_the_slates_and_availability_needs_no_training(tmp_path):
    logs, workdir = [str(write_day(tmp_path, 0))], tmp_path / "work"

    def recommended(*options):
        command = ["recommend", str(workdir), "--history", "", "--k", "30", *options]
        lines = CliRunner().invoke(app, command, catch_exceptions=False).stdout.splitlines()
        return {int(line.split(",")[2]) for line in lines[1:]}

    first = run_local(logs, workdir, write_catalogue(tmp_path, [0, 20])).version
    assert recommended("--require", "shop=north", "--require", "shop=east", "--include", "0,1,2,3") == {1, 3}

    settings = write_catalogue(tmp_path, [0, 3, 20])
    assert "with no training" in run_local(logs, workdir, settings).skipped
    assert nothing_new(logs, settings, str(workdir)).startswith("Nothing new")
    # Item 0 is not in the index, which has to be built again.
    settings = write_catalogue(tmp_path, [4, 20])
    assert nothing_new(logs, settings, str(workdir), may_index=False) is None
    assert "with no training" in nothing_new(logs, settings, str(workdir))
    slates = Recommender(workdir).recommend_for(logs, 30, include_seen=True, require={"shop": "south, east"})
    assert set(slates.item_id.astype(int)) == set(range(1, 20, 3)) - {4}
    assert recommended("--require", "shop=north") == set(range(0, 20, 3))
    status = RunStore(str(workdir)).status()
    assert (status.in_service.version, len(status.runs)) == (first, 1)
    # The model has never seen item 20.
    assert nothing_new(logs, write_catalogue(tmp_path, []), str(workdir)) is None
