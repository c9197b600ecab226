"""Takedowns through the commands, on a real model. tests/serving has the mechanism's own tests."""

import json
import shutil
from types import SimpleNamespace

import pandas as pd
import pytest
from daily_logs import SMALL, write_day
from support import topk
from typer.testing import CliRunner

from topk_reinforce import fit
from topk_reinforce.common import storage
from topk_reinforce.common.errors import InputError
from topk_reinforce.pipeline import load_settings, run_local
from topk_reinforce.pipeline.cli.app import app
from topk_reinforce.pipeline.runners.up_to_date import nothing_new
from topk_reinforce.serving import Recommender
from topk_reinforce.serving.releases import blocking
from topk_reinforce.serving.releases import registry as registry_module
from topk_reinforce.serving.releases.manifest import BLOCKED, FLAVOURS
from topk_reinforce.serving.releases.registry import Registry
from topk_reinforce.serving.releases.takedowns import indexed_items, positions_in

ITEMS = {str(item) for item in range(20)}


@pytest.fixture(scope="module")
def pushed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("takedowns")
    model = fit(write_day(folder, 0), load_settings(overrides=SMALL), progress=False)
    model.save(folder / "work", progress=False)
    return folder


@pytest.fixture
def site(pushed, tmp_path):
    """Its lists withdraw items 1, 2 and 3, each in another way."""
    shutil.copytree(pushed / "work/serving", tmp_path / "work/serving")
    (tmp_path / "blocklist").write_text("1\n")
    listed = sorted(ITEMS - {"3"})
    catalogue = pd.DataFrame({"item_id": listed, "available": [item != "2" for item in listed]})
    catalogue.to_csv(tmp_path / "items.csv", index=False)
    lists = [f"serving.blocklist={tmp_path}/blocklist", f"catalogue.path={tmp_path}/items.csv"]
    workdir, logs = tmp_path / "work", pushed / "day-0.csv"
    return SimpleNamespace(
        workdir=workdir,
        logs=logs,
        lists=lists,
        registry=Registry(f"{workdir}/serving"),
        run=lambda *more, logs=logs: run_local([logs], workdir, load_settings(overrides=[*SMALL, *more])),
    )


def out_of_every_version(site):
    served = set()
    for folder in (each for flavour in FLAVOURS for each in site.workdir.glob(f"serving/{flavour}/[0-9]*")):
        indexed = indexed_items(site.registry.path(int(folder.name)))
        served |= set(indexed) - {indexed[place] for place in positions_in((folder / BLOCKED).read_bytes())}
    return ITEMS - served


def out_of_service(site):
    return ITEMS - {place.item for place in Recommender(site.workdir).recommend([[]], k=20)[0]}


def status(site, *options):
    return CliRunner().invoke(app, ["status", str(site.workdir), *options], catch_exceptions=False).stdout


def test_what_a_push_withdrew_stays_out_of_a_rollback_and_shows_in_the_status(site):
    first = site.registry.in_service
    assert site.run(*site.lists).pushed
    assert topk("rollback", site.workdir).returncode == 0
    assert out_of_service(site) == out_of_every_version(site) == {"1", "2", "3"}
    found, newest = json.loads(status(site, "--json")), site.registry.newest
    served = found["in_service"]
    assert (served["version"], served["served_as"], served["servable_items"]) == (first, newest, 17)
    causes = {"blocked": [], "blocklist": ["1"], "unavailable": ["2", "3"], "left_out": []}
    assert found["withdrawn"] == {"items": 3, "in_force": True, **causes}
    assert f"Servers report it as version {newest}." in status(site) and "catalogue: '2', '3'" in status(site)


def test_a_run_that_is_refused_still_withdraws(site, tmp_path):
    logs = pd.read_csv(write_day(tmp_path, 0))
    logs.assign(item_id=logs.item_id.where(logs.index < 20, "id-" + logs.item_id.astype(str))).to_csv(
        tmp_path / "broken.csv", index=False
    )
    result = site.run(*site.lists, logs=tmp_path / "broken.csv")
    assert (result.pushed, result.withdrawn_items) == (False, 3) and result.reasons
    assert out_of_service(site) == out_of_every_version(site) == {"1", "2", "3"}


def test_a_run_that_fails_still_withdraws_and_brings_nothing_back(site, tmp_path):
    (tmp_path / "items.csv").rename(tmp_path / "aside")
    with pytest.raises(InputError, match=r"items\.csv"):
        site.run(*site.lists)
    assert out_of_every_version(site) == {"1"}
    (tmp_path / "aside").rename(tmp_path / "items.csv")
    for settings in (site.lists, []):
        with pytest.raises(InputError, match="does not exist"):
            site.run(*settings, logs=tmp_path / "missing.csv")
        assert out_of_every_version(site) == {"1", "2", "3"}
    # These are the settings of the model in service, and they have no lists.
    assert "with no training" in site.run().skipped
    assert out_of_service(site) == set()


@pytest.mark.parametrize("rows", ["item_id\nsku-1\nsku-2\n", "item_id,available\n1,false\n"])
def test_a_catalogue_of_other_ids_or_with_nothing_available_does_not_empty_the_slates(site, tmp_path, rows):
    (tmp_path / "items.csv").write_text(rows)
    with pytest.raises(InputError):
        site.run(*site.lists, logs=tmp_path / "missing.csv")
    assert out_of_every_version(site) == {"1"}


@pytest.mark.parametrize("finisher", ["run", "block"])
def test_a_block_on_a_full_disk_says_so_and_the_next_command_finishes_it(site, monkeypatch, finisher):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    first = site.registry.newest
    with monkeypatch.context() as patch:
        patch.setattr(blocking, "amend_mask", full)
        patch.setattr(registry_module, "stage", full)
        for arguments in (["5"], []):
            failed = CliRunner().invoke(app, ["block", str(site.workdir), *arguments])
            assert "not in force" in str(failed.exception) and not failed.stdout
    assert "not in force yet" in status(site)
    if finisher == "run":
        assert "with no training" in site.run().skipped
    else:
        assert topk("block", site.workdir).stdout.split()[1:] == ["5"]
    assert out_of_every_version(site) == {"5"} and site.registry.newest > first
    assert "not in force" not in status(site)


def test_a_run_trains_to_replace_the_only_version_if_it_is_too_damaged_to_carry_a_block(site):
    storage.write_bytes(f"{site.registry.path(site.registry.newest)}/saved_model.pb", b"cut off")
    with pytest.raises(InputError, match="not in force"):
        blocking.block(site.registry, ["5"])
    assert nothing_new([str(site.logs)], load_settings(overrides=SMALL), str(site.workdir)) is None


def test_what_a_saved_model_withholds_stays_out_of_a_rollback(site):
    fit(site.logs, load_settings(overrides=[*SMALL, *site.lists]), progress=False).save(
        site.workdir, progress=False
    )
    blocking.roll_back(site.registry, None)
    assert out_of_service(site) == out_of_every_version(site) == {"1", "2", "3"}
