"""These tests need --stores, and so run only in `make test-services`."""

import copy
import importlib
import json
import uuid
from types import SimpleNamespace

import pytest
from daily_logs import SMALL, write_day
from distributed import LocalCluster
from support import topk

from topk_reinforce.common import storage
from topk_reinforce.pipeline import load_settings, run_local

SETTINGS = [word for setting in SMALL for word in ("--set", setting)]


class Site:
    """Logs and a workdir in the bucket."""

    def __init__(self, root, folder):
        self.logs, self.workdir, self._folder = f"{root}/our logs", f"{root}/work", folder

    @property
    def command(self):
        return ["run", self.logs, "--workdir", self.workdir, "--json", *SETTINGS]

    def add_day(self, day):
        storage.copy_file(str(write_day(self._folder, day)), f"{self.logs}/day={day}/part.csv")

    def elsewhere(self):
        """The same logs, and a copy of the workdir."""
        other = copy.copy(self)
        other.workdir = f"{self.workdir}-{uuid.uuid4().hex[:8]}"
        storage.copy_folder(self.workdir, other.workdir)
        return other

    def run(self, *options):
        finished = topk(*self.command, *options)
        assert finished.returncode == 0, finished.stderr
        return SimpleNamespace(**json.loads(finished.stdout))


@pytest.fixture(scope="session")
def first_day(backend, tmp_path_factory):
    site = Site(f"{backend.root}/{uuid.uuid4().hex[:8]}", tmp_path_factory.mktemp("days"))
    importlib.import_module("topk_reinforce.pipeline.dag")  # While SeaweedFS warms up, and takes no write.
    site.add_day(0)
    site.first = run_local([site.logs], site.workdir, load_settings(overrides=SMALL))
    return site


@pytest.fixture
def site(first_day, place, tmp_path):
    """A workdir that serves the first day's model, and logs that have grown by a day."""
    site = Site(place, tmp_path)
    storage.copy_folder(first_day.workdir, site.workdir)
    for day in (0, 1):
        site.add_day(day)
    site.first = first_day.first
    return site


@pytest.fixture
def s3(backend):
    if backend.name == "gcs":
        pytest.skip("only for S3")


@pytest.fixture
def dask(backend):
    """The setting for a Beam cluster of two processes."""
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        yield f"beam.args=--runner=DaskRunner --dask_client_address={cluster.scheduler_address}"
