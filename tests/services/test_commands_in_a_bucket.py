import base64
import csv
import io
import json
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from daily_logs import write_day
from examples import example
from server_process import Server
from stores import free_ports
from support import topk

from topk_reinforce.common import storage
from topk_reinforce.serving.releases.base_path import list_versions
from topk_reinforce.serving.releases.checksums import CHECKSUMS

WHOLE_SLATE = base64.b64encode(example(k=100)).decode()


def succeeds(*arguments):
    finished = topk(*arguments)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def mirrored(site, folder):
    succeeds("mirror", site.workdir, folder, "--once")
    versions = list_versions(str(folder))
    original = f"{site.workdir}/serving/portable/{versions[-1]}"
    assert storage.walk(f"{folder}/{versions[-1]}").keys() == storage.walk(original).keys() > {CHECKSUMS}
    return versions


@pytest.fixture
def server(site, tmp_path):
    started = Server(site.workdir, tmp_path / "slates")
    yield started
    started.close()


def test_one_of_two_runs_retrains_and_the_server_follows_it_a_block_and_a_rollback(site, server, tmp_path):
    def await_service(version):
        server.wait_until(lambda: server.metric("topk_model_version") == version)
        assert server.predict({"instances": [["15"]]}).status == 200

    first = site.first.version
    await_service(first)
    assert mirrored(site, tmp_path / "models") == [first]

    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(lambda _: topk(*site.command), range(2)))
    ran, refused = sorted(runs, key=lambda run: run.returncode)
    assert (ran.returncode, refused.returncode) == (0, 2), ran.stderr + refused.stderr
    assert f"Another run is using {site.workdir}" in refused.stderr
    result = json.loads(ran.stdout)
    assert (result["pushed"], result["warm_started"]) == (True, True)
    assert b"<html" in storage.read_bytes(result["report"])
    await_service(second := result["version"])
    assert mirrored(site, tmp_path / "models") == [first, second]

    slates = succeeds("recommend", site.workdir, "--logs", site.logs, "--k", 30, "--greedy")
    assert max(int(row["item_id"]) for row in csv.DictReader(io.StringIO(slates))) >= 20, "new that day"

    def await_block():
        edition = list_versions(f"{site.workdir}/serving/scann")[-1]
        await_service(edition)
        slates = server.predict({"signature_name": "examples", "instances": [{"b64": WHOLE_SLATE}]})
        assert {"15", "16"} & set(slates.content["predictions"][0]["items"]) == {"15"}
        return edition

    succeeds("block", site.workdir, "16")
    assert await_block() > second
    assert succeeds("rollback", site.workdir).startswith(f"Version {first} is in service")
    assert mirrored(site, tmp_path / "models")[-1] == await_block()
    status = json.loads(succeeds("status", site.workdir, "--json"))
    assert [(run["version"], run["rolled_back"]) for run in status["runs"]] == [
        (second, True),
        (first, False),
    ]
    assert f"{site.workdir}/{status['runs'][0]['report']}" == result["report"]
    assert not [name for name in storage.walk(site.workdir) if ".leases/" in name or "training/" in name]


@pytest.mark.slow
def test_a_pushed_model_is_evaluated_on_logs_in_the_bucket(first_day):
    found = json.loads(succeeds("evaluate", first_day.workdir, first_day.logs, "--json"))
    assert found["impressions"] == 600


@pytest.mark.slow
def test_a_second_run_reads_no_file_again_and_old_artifacts_are_pruned(s3, first_day, tmp_path):
    assert "Nothing new" in first_day.run().skipped
    rejected = write_day(tmp_path, 1).read_bytes() + b"1,2,never,True\n"
    site = first_day.elsewhere()
    storage.write_bytes(extra := f"{site.workdir}.csv", rejected)
    result = site.run(extra, "--set", "keep.runs=1", "--set", "keep.versions=1")
    assert (result.files_read, result.rejected_rows) == (1, 1)
    assert b"never" in storage.read_bytes(result.rejects)
    assert len({name.split("/")[0] for name in storage.walk(f"{site.workdir}/artifacts")}) == 1
    assert list_versions(f"{site.workdir}/serving/scann") == [result.version]
    assert len(storage.walk(f"{site.workdir}/run-logs")) == 2


@pytest.mark.slow
def test_beam_workers_and_training_workers_share_only_the_bucket(s3, site, dask):
    cluster = {"worker": [f"127.0.0.1:{port}" for port in free_ports(2)]}

    def work(index):
        config = json.dumps({"cluster": cluster, "task": {"type": "worker", "index": index}})
        return topk(*site.command, "--set", dask, env=os.environ | {"TF_CONFIG": config})

    with ThreadPoolExecutor(2) as pool:
        chief, other = pool.map(work, range(2))
    assert (chief.returncode, other.returncode) == (0, 0), chief.stderr + other.stderr
    result = json.loads(chief.stdout)
    assert (result["pushed"], result["warm_started"], result["rows"]) == (True, True, 1200)
    assert storage.walk(f"{site.workdir}/scratch") == {}
