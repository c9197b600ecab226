from pathlib import Path

import pytest
import tensorflow as tf
from daily_logs import SMALL, write_day
from tfx import v1 as tfx

import topk_reinforce as topk
from topk_reinforce.components import Trainer, TrajectoryGen
from topk_reinforce.components.parameters import open_examples, settings_text
from topk_reinforce.pipeline.library.slate_files import write_requests
from topk_reinforce.pipeline.library.slates import requests_for
from topk_reinforce.serving.arguments import Options
from topk_reinforce.serving.users import Users
from topk_reinforce.steps.ingest import ingest_logs
from topk_reinforce.steps.run_store import RunStore

EXAMPLE = Path(__file__).parents[2] / "docs/examples/own_pipeline.py"


def test_the_documented_pipeline_pushes_through_its_own_component_and_infers_in_bulk(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLE.parent)
    from bulk_slates import bulk_inference
    from own_pipeline import build

    settings = topk.load_settings(overrides=[*SMALL, "serving.k=3", "training.epochs=1"])
    pipeline = build(write_day(tmp_path, 0), tmp_path, settings)
    histories = {"ann": [topk.Event("1")], "bo": [], "cy": [topk.Event("2"), topk.Event("3", reward=-1)]}
    (tmp_path / "requests").mkdir()
    users = Users.of(list(histories.values()), [[]] * 3, list(histories))
    write_requests(requests_for([users], Options.of(seed=0)), f"{tmp_path}/requests/users.gz")
    bulk = bulk_inference(pipeline.components[2].outputs["exports"], f"{tmp_path}/requests")
    steps, metadata = [*pipeline.components, *bulk], pipeline.metadata_connection_config
    tfx.orchestration.LocalDagRunner().run(tfx.dsl.Pipeline("mine", f"{tmp_path}/artifacts", metadata, steps))
    assert (tmp_path / "artifacts/CoverageGate").is_dir()
    (rows,), (report,) = (
        tmp_path.glob("artifacts/TrajectoryGen/examples/*"),
        tmp_path.glob("*/*/evaluation/*"),
    )
    assert not any(folder.stat().st_mode & 0o007 for folder in (rows, report, tmp_path / "work/cache"))
    slates = topk.Recommender(tmp_path / "work").recommend(list(histories.values()), seed=0)
    files = list(map(str, tmp_path.glob("artifacts/BulkInferrer/output_examples/*/Split-users/*")))
    rows = [
        tf.train.Example.FromString(x.numpy()).features.feature
        for x in tf.data.TFRecordDataset(files, "GZIP")
    ]
    assert {
        row["user_id"].bytes_list.value[0].decode(): list(row["items"].bytes_list.value) for row in rows
    } == {
        user: [place.item.encode() for place in slate] for user, slate in zip(histories, slates, strict=True)
    }
    assert [len(slate) for slate in slates] == [3, 3, 3]
    (run,) = RunStore(str(tmp_path / "work")).status().runs
    assert (run.verdict, run.rows, run.warm_started) == ("pushed", 600, False)


def test_a_later_component_inherits_settings_and_cannot_change_how_logs_were_read(tmp_path):
    first = topk.load_settings(overrides=["trajectories.history=5", "loss.k=2"])
    corpus = ingest_logs([str(write_day(tmp_path, 0))], first, str(tmp_path / "examples"))
    assert open_examples(corpus.folder, "")[1].recorded() == first.recorded()
    later = open_examples(corpus.folder, settings_text(topk.Settings(loss={"k": 3})))[1]
    assert (later.trajectories.history, later.loss.k) == (5, 3)


def test_wrong_arguments_say_what_to_pass(tmp_path):
    with pytest.raises(topk.InputError, match="must be a Settings, not a str"):
        Trainer(TrajectoryGen("logs").outputs["examples"], settings="{}")
    with pytest.raises(topk.InputError, match="Pass the `examples` of a TrajectoryGen"):
        open_examples(str(tmp_path), "")
