"""The same command, run again and again on logs that grow."""

import json
from pathlib import Path

import pytest
from daily_logs import SMALL
from support import ml_metadata, topk

from topk_reinforce.common.extras import has_tfx
from topk_reinforce.ingest.selection import UpdateTerms
from topk_reinforce.ingest.sources import find_sources
from topk_reinforce.ingest.summary import PreviousLogs
from topk_reinforce.pipeline import InputError, load_settings, run_local
from topk_reinforce.pipeline.runners.up_to_date import nothing_new
from topk_reinforce.pipeline.workdir.runs import mark_finished, new_run_folder, prune_runs
from topk_reinforce.serving import Recommender
from topk_reinforce.steps.provenance import fingerprint
from topk_reinforce.steps.train import Origin, load_warm_start
from topk_reinforce.steps.updates import update_terms
from topk_reinforce.steps.workdir import Workdir

FLAGS = [f"--set={setting}" for setting in SMALL]


def test_a_second_day_warm_starts_and_can_be_rolled_back(two_days):
    settings, registry = (
        load_settings(overrides=[*SMALL, "keep.runs=1"]),
        Workdir(str(two_days.workdir)).registry,
    )
    result = run_local(two_days.logs, two_days.workdir, settings)
    assert (result.pushed, result.warm_started, result.files_read, result.rows) == (True, True, 1, 1200)
    assert [finding.split()[1] for finding in result.drift] == ["reward", "of"]
    assert result.drift[0] in Path(result.report).read_text()
    (slate,) = Recommender(two_days.workdir).recommend([[]], k=30)
    assert {str(item) for item in range(30)} == {place.item for place in slate}
    assert len(list((two_days.workdir / "artifacts").iterdir())) == 1

    if has_tfx():
        with ml_metadata(two_days.workdir) as metadata:
            pushed = metadata.store.get_artifacts_by_type("PushedModel")[-1]
        links = {name: value.string_value for name, value in pushed.custom_properties.items()}
        assert (links["pushed_version"], links["warm_started_from"]) == (
            str(result.version),
            str(two_days.first),
        )
        assert sorted(file["path"] for file in json.loads(links["logs"])) == sorted(two_days.logs)
        assert json.loads(links["settings"])["model"]["dimensions"] == 8

    assert topk("rollback", two_days.workdir).stdout.startswith(f"Version {two_days.first} is in service")
    assert "rolled back" in Path(result.status_page).read_text()
    status = json.loads(topk("status", two_days.workdir, "--json").stdout)
    second, first = status["runs"]
    assert (status["in_service"]["version"], status["page"]) == (two_days.first, result.status_page)
    assert (second["version"], second["rolled_back"], second["drift"]) == (result.version, True, result.drift)
    assert (second["impressions"], second["warm_started"]) == (result.impressions, True)
    # The first run's artifacts are gone, and the second day's logs say what its version earned.
    assert (first["report"], first["earned"]["attributed"], first["earned"]["impressions"]) == (
        None,
        False,
        600,
    )
    assert first["earned"]["low"] < 0.6 < first["earned"]["high"]
    assert "which was rolled back" in run_local(two_days.logs, two_days.workdir, settings).skipped
    assert registry.versions == [two_days.first]


def test_only_more_rows_of_the_same_kind_may_update_the_model(two_days, tmp_path):
    workdir, (first, second) = Workdir(str(two_days.workdir)), two_days.logs

    def terms(logs, *changes):
        settings = load_settings(overrides=[*SMALL, *changes])
        sources = find_sources(logs, settings, workdir.cache)
        return update_terms(workdir, PreviousLogs(7, "", None), sources, settings)

    assert terms([first, second], "serving.k=4") == UpdateTerms(7, frozenset([second]), 0.5)
    assert "those of the model in service" in terms([first])
    assert "`loss` have changed" in terms([first, second], "loss.k=4")


def test_with_nothing_new_it_says_so_and_pushes_nothing(two_days):
    finished = topk(
        "run", two_days.logs[0], "--workdir", two_days.workdir, *FLAGS, "--set=keep.runs=2", "--json"
    )
    assert (finished.returncode, json.loads(finished.stdout)["pushed"]) == (0, False)
    assert f"Nothing new: version {two_days.first}" in finished.stderr


def test_other_settings_or_blocked_items_are_new_and_a_refusal_is_not_repeated(two_days, tmp_path):
    workdir, settings = Workdir(str(two_days.workdir)), load_settings(overrides=SMALL)
    (tmp_path / "blocked").write_text("3")
    for change in ("seed=1", f"serving.blocklist={tmp_path / 'blocked'}"):
        assert (
            nothing_new(two_days.logs[:1], load_settings(overrides=[*SMALL, change]), workdir.folder) is None
        )

    (record,) = workdir.runs.settle()
    (two_days.workdir / "serving").rename(tmp_path / "elsewhere")
    assert nothing_new(two_days.logs[:1], settings, workdir.folder) is None
    workdir.runs.save(record.model_copy(update={"verdict": "refused", "version": None}))
    assert "already refused" in nothing_new(two_days.logs[:1], settings, workdir.folder)


def test_a_changed_catalogue_is_new(tmp_path):
    settings, fingerprints = load_settings(overrides=[f"catalogue.path={tmp_path / 'items'}"]), []
    for content in ("id\n1", "id\n2", "id\n1"):
        (tmp_path / "items").write_text(content)
        fingerprints.append(fingerprint([], settings))
    assert fingerprints[0] == fingerprints[2] != fingerprints[1]


def test_a_changed_architecture_or_a_damaged_model_starts_cold_with_a_message(two_days, caplog):
    def warm_start(*changes):
        folder = Workdir(str(two_days.workdir)).registry.path(two_days.first)
        return load_warm_start(
            Origin(folder=folder, version=two_days.first), load_settings(overrides=[*SMALL, *changes])
        )

    assert warm_start("loss.k=4")
    assert not warm_start("model.dimensions=4")
    assert "starts cold, because model.dimensions has changed from 8 to 4" in caplog.text
    next(two_days.workdir.glob("serving/scann/*/assets.extra/optimizer/*.data*")).write_text("cut")
    assert not warm_start()
    assert f"version {two_days.first}, in service, is damaged" in caplog.text


def test_a_second_run_on_the_same_workdir_is_refused(two_days):
    with (
        Workdir.open(two_days.workdir).locked(),
        pytest.raises(InputError, match="Another run is using"),
    ):
        run_local(two_days.logs, two_days.workdir)


@pytest.mark.tfx
def test_pruning_spares_the_newest_runs_and_the_one_in_service(tmp_path):
    from ml_metadata.proto import Artifact, ArtifactType

    workdir, folders = Workdir.open(tmp_path), []
    with ml_metadata(tmp_path) as metadata:
        kind = metadata.store.put_artifact_type(ArtifactType(name="Examples"))
        for version in (7, 8, None, "killed"):
            folders.append(new_run_folder(workdir))
            Path(folders[-1]).mkdir(parents=True)
            metadata.store.put_artifacts([Artifact(type_id=kind, uri=folders[-1], state=Artifact.LIVE)])
            if version != "killed":
                mark_finished(folders[-1], version)
        prune_runs(workdir, keep=1, in_service=7)
        live = [artifact.state == Artifact.LIVE for artifact in metadata.store.get_artifacts()]
    assert [Path(folder).exists() for folder in folders] == live == [True, False, True, False]
