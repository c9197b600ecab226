import shutil
from types import SimpleNamespace

import pytest
from daily_logs import SMALL, write_day

from topk_reinforce.pipeline import load_settings, run_local


@pytest.fixture(scope="session")
def first_day(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first-day")
    log = write_day(folder, 0)
    result = run_local([log], folder / "work", load_settings(overrides=SMALL))
    return SimpleNamespace(log=log, workdir=folder / "work", result=result)


@pytest.fixture
def two_days(first_day, tmp_path):
    """A workdir that serves the first day's model, and logs that have grown by a day."""
    shutil.copytree(first_day.workdir, tmp_path / "work")
    logs = [str(first_day.log), str(write_day(tmp_path, 1))]
    return SimpleNamespace(logs=logs, workdir=tmp_path / "work", first=first_day.result.version)
