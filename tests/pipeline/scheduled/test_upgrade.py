"""Each archive in tests/releases holds logs, a config, and what that commit made of them.

topk run logs.csv --workdir work --config topk.yaml
topk recommend work --logs logs.csv --k 3 --greedy --output slates.csv

From 5b9bef0 on it also holds spec.yaml, from `topk kubeflow compile` in the folder /release.

From 8cc60ee on, later/ holds that workdir after more use, with the slate log of four requests to it:
a second run with items.csv (topic2-14 is unavailable) and blocklist.txt (topic2-9), a third for which only
topic2-30 had become unavailable, and `topk block work topic1-1`.
"""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ingest_logs, read_records, topk

from topk_reinforce.evaluation.holdout import sample_queries
from topk_reinforce.evaluation.report.status_text import describe_status
from topk_reinforce.evaluation.results import Verdict
from topk_reinforce.models.data.corpus import Corpus
from topk_reinforce.pipeline import load_settings, run_local
from topk_reinforce.serving import Recommender
from topk_reinforce.serving.releases.blocking import block, roll_back
from topk_reinforce.serving.releases.loading import ServedModel
from topk_reinforce.serving.releases.registry import Registry
from topk_reinforce.steps import ingest
from topk_reinforce.steps.run_store import RunStore
from topk_reinforce.steps.workdir import Workdir

RELEASES = Path(__file__).parents[2] / "releases"


def unpacked(path, folder):
    with tarfile.open(path) as archive:
        archive.extractall(folder)
    return folder


@pytest.fixture(params=sorted(RELEASES.iterdir()), ids=lambda path: path.name[:7])
def released(request, tmp_path):
    return unpacked(request.param, tmp_path)


@pytest.fixture
def later(tmp_path):
    return unpacked(RELEASES / "8cc60ee.tar.xz", tmp_path) / "later"


def test_a_released_model_gives_its_slates_and_its_checkpoint_its_states(released):
    options = ["--logs", "logs.csv", "--k", 3, "--greedy", "--output", "now.csv"]
    assert topk("recommend", "work", *options, cwd=released).returncode == 0
    pd.testing.assert_frame_equal(
        *(pd.read_csv(released / name) for name in ("now.csv", "slates.csv")), atol=1e-4
    )

    served = ServedModel.load(str(released / "work"))
    (trajectories,) = released.glob("work/artifacts/*/TrajectoryGen/examples/*")
    queries = sample_queries(served.load_checkpoint(), Corpus(str(trajectories)))
    np.testing.assert_allclose(queries, np.load(f"{served.folder}/assets.extra/queries.npy"), atol=1e-5)


def test_a_released_verdict_opens_and_its_details_stand_for_headlines(released):
    (path,) = released.glob("work/artifacts/*/Evaluator/evaluation/*/verdict.json")
    verdict = Verdict.read(str(path))
    verdict.checks[0].passed = False
    assert verdict.headline == verdict.checks[0].detail


def test_a_released_workdir_has_a_status_that_writes_nothing(released):
    before = set(released.rglob("*"))
    status, (version,) = RunStore(str(released / "work")).status(), released.glob("work/serving/scann/*")
    assert (status.in_service.version, status.in_service.servable_items) == (int(version.name), 40)
    assert "Its logs ended" in describe_status(status)
    assert set(released.rglob("*")) == before


def served_items(workdir, **options):
    return {place.item for place in Recommender(workdir).recommend([[]], k=100, **options)[0]}


def test_a_released_workdir_blocks_warm_starts_and_takes_a_catalogue(released):
    items, workdir = pd.read_csv(released / "logs.csv").item_id.unique(), released / "work"
    registry = Registry(f"{workdir}/serving")
    assert block(registry, [items[1]]) > (first := registry.in_service)
    assert all(items[1] not in served_items(folder) for folder in workdir.glob("serving/portable/*"))
    catalogue = pd.DataFrame({"item_id": [*items, "topic1-new"], "available": [0, *[1] * len(items)]})
    catalogue.assign(topic=catalogue.item_id.str[:6]).to_csv(released / "items.csv", index=False)
    settings = load_settings(
        released / "topk.yaml", [f"catalogue.path={released / 'items.csv'}", "training.epochs=2"]
    )
    result = run_local([released / "logs.csv"], workdir, settings)
    assert (result.pushed, result.warm_started) == (True, True)
    assert [run.warm_started for run in RunStore(str(workdir)).status().runs] == [True, False]
    assert served_items(workdir) == {*items[2:], "topic1-new"}
    assert roll_back(registry, None)[0] == first
    assert served_items(workdir) == set(items[2:])


def test_released_takedowns_and_run_records_open(later):
    items = set(pd.read_csv(later.parent / "logs.csv").item_id)
    assert items - served_items(later / "work") == {"topic2-14", "topic2-9", "topic2-30", "topic1-1"}
    status, registry = RunStore(str(later / "work")).status(), Registry(f"{later}/work/serving")
    assert [run.version for run in status.runs] == registry.versions[::-1] and len(status.runs) == 2
    assert all(run.estimate and run.seconds for run in status.runs) and not status.unreadable_records


def test_a_released_slate_log_keeps_its_users_and_its_version(later):
    (later / "clicks.csv").write_text("request_id,item_id\nr1,topic2-29\n")
    (later.parent / "logs.csv").rename(later / "slate-log/earlier.csv")
    corpus = ingest_logs(later / "slate-log", later / "corpus", f"feedback.path={later}/clicks.csv")
    (edition,) = corpus.summary.versions
    assert int(edition) in Registry(f"{later}/work/serving").editions
    assert {record["user"][0] for record in read_records(corpus) if any(record["version"])} >= {"user1"}


def test_what_a_released_run_withdrew_stays_out_of_a_rollback(later):
    registry, items = Registry(f"{later}/work/serving"), set(pd.read_csv(later.parent / "logs.csv").item_id)
    assert "not in force yet" in describe_status(RunStore(str(later / "work")).status())
    first, *_ = roll_back(registry, None)
    for model in (later / "work", shutil.copytree(registry.path(first, "portable"), later / "copy")):
        assert items - served_items(model) == {"topic2-14", "topic2-9", "topic2-30", "topic1-1"}


@pytest.mark.parametrize("change", ["sorted", "erased", "robot"])
def test_a_released_model_is_forgotten_only_with_rows_that_it_may_have_learned_from(later, change):
    path = later.parent / "logs.csv"
    logs = pd.read_csv(path)
    robot = logs[:1].assign(user_id="robot").sample(3000, replace=True)
    erased = logs[logs.user_id != logs.user_id[0]]
    {"sorted": logs[::-1], "erased": erased, "robot": pd.concat([logs, robot])}[change].to_csv(
        path, index=False
    )
    settings, workdir = load_settings(later.parent / "topk.yaml"), Workdir(str(later / "work"))
    corpus = ingest.ingest_logs([str(path)], settings, str(later / "corpus"), workdir)
    assert corpus.summary.scope.forgets == (change != "sorted")


def test_listing_the_blocks_applies_what_a_released_model_left_out_to_the_older_ones(later):
    (later / "work/serving/takedowns.json").unlink()  # It had none before the first block.
    assert topk("block", later / "work").returncode == 0
    oldest = min(later.glob("work/serving/portable/*"))
    assert not served_items(shutil.copytree(oldest, later / "copy")) & {"topic2-14", "topic2-9"}
