"""A user is taken out of the logs, and the workdir follows."""

import gzip
import shutil

import pandas as pd
import pyarrow as pa
import pytest
from daily_logs import SMALL

from topk_reinforce.pipeline import load_settings, run_local
from topk_reinforce.serving import Recommender
from topk_reinforce.serving.releases.blocking import roll_back
from topk_reinforce.steps.ingest import ingest_logs
from topk_reinforce.steps.provenance import Provenance
from topk_reinforce.steps.workdir import Workdir

USER = "please-forget-me"
SETTINGS = load_settings(overrides=SMALL)


def files_naming(workdir, text):
    def content(path):
        if path.suffix == ".arrow":
            return str(pa.ipc.open_file(path).read_all().to_pydict()).encode()
        return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()

    return [path for path in workdir.rglob("*") if path.is_file() and text.encode() in content(path)]


@pytest.fixture(scope="module")
def with_the_user(first_day, tmp_path_factory):
    """The workdir after a second run, on one more file."""
    folder = tmp_path_factory.mktemp("with-the-user")
    shutil.copytree(first_day.workdir, folder / "work")
    pd.read_csv(first_day.log)[-20:].assign(user_id=USER, item_id="rare").to_csv(folder / "more", index=False)
    assert run_local([first_day.log, folder / "more"], folder / "work", SETTINGS).warm_started
    assert len(files_naming(folder / "work", USER)) >= 2
    return folder


@pytest.fixture
def workdir(with_the_user, tmp_path):
    return shutil.copytree(with_the_user / "work", tmp_path / "work")


def test_removed_rows_leave_no_trace_even_after_a_crash(first_day, workdir, tmp_path):
    pd.read_csv(first_day.log)[:5].assign(user_id="new").to_csv(tmp_path / "new", index=False)
    logs = [str(first_day.log), str(tmp_path / "new")]
    # All that a run does before it is killed in training.
    corpus = ingest_logs(logs, SETTINGS, str(tmp_path / "killed"), Workdir(str(workdir)))
    assert Provenance.of(corpus).predecessor is None
    result = run_local(logs, workdir, SETTINGS)
    assert (result.pushed, result.warm_started) == (True, False) and "were removed" in result.why
    assert "rare" not in {place.item for place in Recommender(workdir).recommend([[]], k=30)[0]}
    assert files_naming(workdir, USER) == []

    def predecessor():
        corpus = ingest_logs(logs, SETTINGS, str(tmp_path / "next"), Workdir(str(workdir)))
        return Provenance.of(corpus).predecessor

    assert predecessor() == result.version
    roll_back(Workdir(str(workdir)).registry, None)
    assert predecessor() is None


def test_the_copies_go_even_if_there_is_nothing_to_train(first_day, workdir):
    roll_back(Workdir(str(workdir)).registry, None)
    assert "Nothing new" in run_local([first_day.log], workdir, SETTINGS).skipped
    assert files_naming(workdir, USER) == []
