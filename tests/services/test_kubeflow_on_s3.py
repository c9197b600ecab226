"""Every container command of a compiled spec, with the logs, the workdir and the pipeline root on S3."""

import forks
import pytest
from daily_logs import SMALL, write_day
from pipeline.kubeflow.launcher import RunOnS3
from support import TOPK

from topk_reinforce.common import storage
from topk_reinforce.pipeline.kubeflow.job import direct_uri
from topk_reinforce.steps.run_store import RunStore

pytestmark = pytest.mark.slow


@pytest.fixture
def compiled(s3, place, tmp_path):
    def compile_(*more):
        settings = [word for each in (*SMALL, "keep.runs=1", *more) for word in ("--set", each)]
        options = ["--image", "topk:1", "--pipeline-root", f"{place}/root".replace("s3://", "minio://")]
        command = [TOPK, "kubeflow", "compile", f"{place}/logs", *options, *settings, "--output", "spec.yaml"]
        assert (finished := forks.run(command, cwd=tmp_path)).returncode == 0, finished.stderr
        return tmp_path / "spec.yaml"

    return compile_


def kept(run):
    return {key for key, artifact in run.artifacts.items() if has_files(direct_uri(artifact.uri))}


def has_files(uri):
    entry = storage.stat(uri)
    return entry is not None and (entry.kind == "file" or bool(storage.walk(uri)))


def test_two_runs_push_a_rival_is_refused_between_steps_and_old_artifacts_go(compiled, place, tmp_path):
    spec, rivals = compiled(), []

    class Contested(RunOnS3):
        def _drive(self, name, task):
            if name == "trainer":
                rivals.append(RunOnS3(spec, tmp_path))
            super()._drive(name, task)

    storage.copy_file(str(write_day(tmp_path, 0)), f"{place}/logs/0.csv")
    first = Contested(spec, tmp_path)
    assert first.statuses == dict.fromkeys(first.spec.root.dag.tasks, 0), first.errors
    assert rivals[0].statuses == {"check": 2} and "Another run is using" in rivals[0].errors
    assert ("indexer", "exports") in kept(first)
    assert RunOnS3(spec, tmp_path).statuses == {"check": 0}

    storage.copy_file(str(write_day(tmp_path, 1)), f"{place}/logs/1.csv")
    second = RunOnS3(spec, tmp_path)
    assert second.statuses == first.statuses, second.errors
    assert second.artifacts["trajectory-gen", "examples"].metadata["files_read"] == 1
    records = RunStore(f"{place}/root/workdir").status().runs
    assert [(record.verdict, record.warm_started) for record in records] == [
        ("pushed", True),
        ("pushed", False),
    ]
    assert not kept(first) and ("indexer", "exports") in kept(second)


def test_beam_workers_elsewhere_use_the_pipeline_root_itself(compiled, place, tmp_path, dask):
    storage.copy_file(str(write_day(tmp_path, 0)), f"{place}/logs/0.csv")
    run = RunOnS3(compiled(dask), tmp_path)
    assert run.statuses == dict.fromkeys(run.spec.root.dag.tasks, 0), run.errors
    assert RunStore(f"{place}/root/workdir").status().runs[0].rows == 600
