"""`fit`, and the Recommender that it returns."""

import copy
import io
import json
import multiprocessing
import os
import pickle
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import read_logs
from support import topk as command

import topk_reinforce as topk
from topk_reinforce.ingest.frames import write_frame
from topk_reinforce.pipeline.library.id_types import ids_like
from topk_reinforce.serving.releases.loading import read_manifest

TINY = {"model.dimensions": 8, "training": {"epochs": 2}, "serving.k": 3}
PROGRAM = """
import sys, pandas as pd, topk_reinforce as topk
logs = pd.read_csv("logs.csv", dtype={"user_id": str}).sample(frac=1, random_state=0)
model = topk.fit(logs, topk.load_settings("topk.yaml"))
model.recommend_for(logs, k=5, greedy=True).to_csv(sys.stdout, index=False)
assert "tfx" not in sys.modules
"""


@pytest.fixture(scope="module")
def logs():
    random, rows = np.random.default_rng(0), 2000
    items = random.integers(20, size=rows)
    return pd.DataFrame(
        {
            "user_id": random.integers(150, size=rows),
            "item_id": items,
            "timestamp": pd.Timestamp("2026-03-01", tz="Europe/Paris")
            + pd.to_timedelta(np.arange(rows), "min"),
            "reward": random.random(rows) < items / 30,
        }
    )


@pytest.fixture(scope="module")
def model(logs):
    catalogue = pd.DataFrame({"item_id": range(1, 21), "kind": ["a", "b"] * 10}).set_index("item_id")
    return topk.fit(logs, TINY, catalogue=catalogue, progress=False)


def test_fit_gives_the_slates_of_a_run_without_tfx_and_leaves_no_files(first_run, tmp_path):
    before = set(first_run.folder.iterdir())
    fitted = subprocess.run(
        [sys.executable, "-c", PROGRAM],
        cwd=first_run.folder,
        env={**os.environ, "TMPDIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert fitted.returncode == 0, fitted.stderr
    assert "Reading logs\nTraining\n  epoch 1" in fitted.stderr and "cuda" not in fitted.stderr
    assert (list(tmp_path.iterdir()), set(first_run.folder.iterdir())) == ([], before)
    pushed = topk.Recommender(first_run.workdir).recommend_for(first_run.folder / "logs.csv", 5, greedy=True)
    ours = pd.read_csv(io.StringIO(fitted.stdout), dtype={"user_id": str})
    pd.testing.assert_frame_equal(ours, pushed, atol=1e-5)


@pytest.mark.parametrize("dtype", ["int64", "uint8", "Int32", "float64", "category", "string", "object"])
def test_ids_come_back_in_their_own_type(model, logs, dtype):
    given = logs.astype({"user_id": dtype, "item_id": dtype})
    slates = model.recommend_for(given, k=2, greedy=True, exclude=[20])
    assert list(slates) == ["user_id", "rank", "item_id", "score", "propensity"]
    assert (slates.user_id.dtype, slates.item_id.dtype) == (given.user_id.dtype, given.item_id.dtype)
    for column in ("user_id", "item_id"):
        assert len(slates.merge(given[[column]].drop_duplicates())) == len(slates) == 300


def test_every_form_of_the_same_logs_gives_the_same_slates(model, logs, tmp_path):
    logs.to_parquet(tmp_path / "logs.parquet")
    junk = [{"a": 1}, [1, "b"], object(), pd.NA] * 500
    forms = [
        pa.Table.from_pandas(logs),
        tmp_path / "logs.parquet",
        logs.set_index(["timestamp", "user_id"]),
        logs.set_axis([7] * len(logs)).assign(junk=junk, month=pd.Period("2026-03"), half=np.float16(1)),
        logs.assign(
            reward=logs.reward.astype("boolean").where(logs.reward),
            timestamp=logs.timestamp.dt.tz_convert("UTC"),
        ),
        logs.assign(item_id=[[item] for item in logs.item_id], reward=[[each] for each in logs.reward]),
    ]
    expected = model.recommend_for(logs, seed=1)
    for form in forms:
        pd.testing.assert_frame_equal(model.recommend_for(form, seed=1), expected)


def test_an_id_that_the_logs_lack_takes_their_type_or_widens_it():
    known, other = uuid.uuid4(), uuid.uuid4()
    assert ids_like([str(other), str(known)], pd.Series([known])).tolist() == [other, known]
    assert ids_like(["300", "1"], pd.Series([1], dtype="int8")).tolist() == [300, 1]
    assert ids_like(["007", "1"], pd.Series([1])).tolist() == ["007", 1]
    assert ids_like(["a", "B", "2"], pd.Series([" a ", "B", 2])).tolist() == [" a ", "B", 2]
    assert ids_like(["9"], pd.Series([1], dtype="category")).cat.categories.tolist() == [1, 9]


def test_a_catalogue_table_says_what_is_served(model):
    (slate,) = model.recommend([[]], k=50)
    assert {place.item for place in slate} == set(map(str, range(1, 21)))


def test_bad_input_has_the_command_lines_message(logs, tmp_path):
    bad = logs.rename(columns={"item_id": "itemid_"}).drop(columns="timestamp")
    bad.to_parquet(tmp_path / "bad.parquet")
    with pytest.raises(topk.InputError) as raised:
        topk.fit(bad)
    printed = command("inspect", tmp_path / "bad.parquet").stderr
    assert printed.replace(str(tmp_path / "bad.parquet"), "the logs table") == f"Error: {raised.value}\n"


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda logs: logs[:0], None, "no rows in the logs table"),
        (lambda logs: logs.to_numpy(), None, "must be a pandas DataFrame"),
        (lambda logs: logs, {"loss.kk": 1}, "Did you mean loss.k"),
        (lambda logs: logs, "topk.yaml", "pass load_settings"),
        (lambda logs: pd.concat([logs, logs.reward], axis=1), None, "2 columns called 'reward'"),
        (
            lambda logs: logs.assign(user_id=logs.user_id.where(logs.reward)),
            None,
            r"the logs table, row \d+: user_id is empty",
        ),
    ],
)
def test_bad_arguments_name_the_cause_and_no_scratch_file(logs, change, settings, message):
    with pytest.raises(topk.InputError, match=message) as raised:
        topk.fit(change(logs), settings)
    assert "topk-" not in str(raised.value)


def test_the_report_shows_itself_and_has_the_figures_of_the_command(model, logs, tmp_path):
    held_out, given = model.evaluate(), model.evaluate(logs)
    assert 0 < held_out.to_dict()["impressions"] < given.to_dict()["impressions"] == len(logs)
    assert "Reward per slot" in str(given) and json.dumps(given.to_dict())
    assert held_out._repr_html_().startswith("<iframe sandbox") and "<h2>" not in held_out._repr_html_()
    held_out.save(tmp_path / "report.html")
    assert "<h2>Training</h2>" in (tmp_path / "report.html").read_text()


def test_a_saved_model_serves_the_same_slates_and_either_starts_a_later_fit(model, logs, tmp_path, caplog):
    version = model.save(tmp_path / "work")
    expected = model.recommend_for(logs, greedy=True)
    for flavour in ("portable", "scann"):
        loaded = topk.Recommender(tmp_path / f"work/serving/{flavour}/{version}")
        pd.testing.assert_frame_equal(loaded.recommend_for(logs, greedy=True), expected, atol=1e-5)
    assert "topk-" not in read_manifest(str(tmp_path / "work")).model_dump_json()
    with pytest.raises(topk.InputError, match="Pass it logs"):
        loaded.evaluate()

    # At so low a rate, all that the later model knows is what it started from.
    frozen = {"training": {"epochs": 1, "learning_rate": 1e-9, "embedding_learning_rate": 1e-9}}
    state = np.random.get_state()[1].copy()
    later = topk.fit(logs, TINY | frozen, warm_start=model, progress=False)
    assert (np.random.get_state()[1] == state).all() and "starts cold" not in caplog.text
    before, after = (
        {place.item: place.score for place in each.recommend([[]], k=50)[0]} for each in (model, later)
    )
    assert pd.Series(before).corr(pd.Series(after)) > 0.9


def test_separate_clicks_give_the_joined_logs_slates(model, logs):
    shown, clicks = logs.drop(columns="reward"), logs[logs.reward].drop(columns="reward")
    assert model.recommend_for(shown, greedy=True, feedback=clicks).equals(
        model.recommend_for(logs, greedy=True)
    )

    fitted = topk.fit(shown, {**TINY, "columns.reward": None}, feedback=clicks, progress=False)
    assert fitted._test.data.reward_sum == len(clicks)
    # Neither the clicks of training nor a reward of 1 a row may stand in for the missing ones.
    with pytest.raises(topk.InputError, match=r"feedback\.path"):
        fitted.recommend_for(shown)


def items_in(slates):
    return [[place.item for place in slate] for slate in slates]


def test_ids_that_a_merge_made_floats_are_still_those_items(model, logs):
    every = model.recommend_for(logs, 20, greedy=True, include_seen=True, exclude=iter([7.0, np.nan]))
    assert set(every.item_id) == set(range(1, 21)) - {7}
    some = model.recommend_for(logs, include_seen=True, include=pd.Series([7.0, 8.0]))
    assert some.item_id.value_counts().to_dict() == {7: 150, 8: 150}
    floats, integers, empty = model.recommend([[7.0, 8.0], [7, 8], []], k=20, greedy=True)
    assert items_in([floats]) == items_in([integers]) and (len(floats), len(empty)) == (18, 20)


def test_a_series_of_histories_gets_its_slates_in_its_own_order(model, logs):
    by_user = logs[:400].groupby(logs.user_id + 1000).item_id.apply(list)
    shuffled = by_user.reset_index(drop=True).sample(frac=1, random_state=0)
    for histories in (by_user, shuffled):
        for history, slate in zip(histories, items_in(model.recommend(histories, k=20)), strict=True):
            assert set(map(int, slate)) == set(range(1, 21)) - set(history)


def test_numpy_options_are_plain_ones_and_no_call_blocks_other_threads(model):
    expected = model.recommend([[1]], k=3, seed=5, include_seen=True)
    assert model.recommend([[1]], k=np.int64(3), seed=np.uint8(5), include_seen=1) == expected
    with pytest.raises(topk.InputError, match="k must be"):
        model.recommend([[1]], k=2.5)
    with ThreadPoolExecutor(1) as threads:
        assert threads.submit(model.recommend, [[1]], k=3.0, seed=5, include_seen=True).result(60) == expected


def test_polars_frames_give_the_slates_of_pandas(model, logs):
    frame = pl.DataFrame(
        {
            "user_id": pl.Series(logs.user_id.astype(str).tolist(), dtype=pl.Categorical),
            "item_id": logs.item_id.to_numpy(),
            "timestamp": logs.timestamp.to_numpy("datetime64[us]"),
            "reward": logs.reward.to_numpy(),
        }
    )
    unread = {"wide": pl.lit(1, pl.Int128), "objects": pl.Series([object()] * len(logs), dtype=pl.Object)}
    expected = model.recommend_for(logs.astype({"user_id": str}), seed=1)
    watched = frame.with_columns(reward=pl.duration(seconds=pl.col("reward").cast(int)))
    for form in (frame.with_columns(**unread), frame.lazy(), frame.to_arrow(), watched):
        slates = model.recommend_for(form, seed=1)
        assert slates.user_id.dtype == "category"
        pd.testing.assert_frame_equal(slates.astype({"user_id": str}), expected)
    pages = frame.with_columns(item_id=pl.concat_list(pl.col("item_id").cast(str).cast(pl.Categorical)))
    assert model.recommend_for(pages, seed=1).item_id.tolist() == expected.item_id.astype(str).tolist()


@pytest.mark.parametrize("missing", [pd.NaT, 0])
def test_a_reward_of_durations_is_in_seconds(tmp_path, missing):
    watched = pd.Series([pd.Timedelta("1min"), pd.Timedelta("1500ms"), missing])
    frame = pd.DataFrame({"user_id": 1, "item_id": [1, 2, 3], "timestamp": 1_700_000_000, "reward": watched})
    write_frame(frame, str(tmp_path / "logs.parquet"))
    settings = topk.Settings()
    read = read_logs([str(tmp_path / "logs.parquet")], settings.columns, settings.logs)
    assert read["reward"].to_pylist() == [60, 1.5, 0]


def test_a_model_is_copied_and_pickling_names_save(model):
    assert copy.deepcopy({"model": model})["model"].recommend([[1]], seed=1) == model.recommend([[1]], seed=1)
    with pytest.raises(TypeError, match=r"model\.save"):
        pickle.dumps(model)


def test_a_forked_child_is_told_what_to_do(model, logs):
    def child():
        for call in (lambda: model.recommend([[1]]), model.evaluate, lambda: topk.fit(logs)):
            with pytest.raises(topk.InputError, match="spawn"):
                call()

    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(60)
    assert process.exitcode == 0
