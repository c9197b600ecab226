import numpy as np
import pandas as pd
import pytest

from topk_reinforce import Recommender, Settings
from topk_reinforce.ingest import buckets
from topk_reinforce.pipeline.library import slates
from topk_reinforce.pipeline.library.slate_files import write_slates
from topk_reinforce.serving.arguments import Options


@pytest.fixture
def logs(tmp_path, random_logs):
    rows = random_logs.assign(item_id=[f"i{number % 14}" for number in range(len(random_logs))])
    rows["user_id"] = rows.user_id.replace({"u1": "é\r1", "u2": "Z", "u3": "😀"})
    rows.to_parquet(tmp_path / "logs.parquet")
    return [str(tmp_path / "logs.parquet")]


def test_slates_do_not_depend_on_how_the_users_are_bucketed(small, logs, monkeypatch):
    model, options = Recommender(small.folder / "scann"), {"seed": 1, "include_seen": True}
    whole = model.recommend_for(logs, **options)
    monkeypatch.setattr(buckets, "ROWS_A_BUCKET", 200)
    monkeypatch.setattr(slates, "USERS_AT_ONCE", 7)
    assert len(list(slates.read_users_of(logs, Settings(), []))) > 10
    pd.testing.assert_frame_equal(model.recommend_for(logs, **options), whole, rtol=1e-4, atol=1e-5)
    assert whole.user_id.tolist() == np.repeat(sorted(set(pd.read_parquet(logs[0]).user_id)), 4).tolist()


def test_csv_and_parquet_hold_the_same_slates(small, logs, tmp_path):
    model, options = Recommender(small.folder / "scann"), Options.of(seed=1, include_seen=True)
    tables = list(slates.slate_tables(model, slates.read_users_of(logs, Settings(), []), options))
    counts = {write_slates(tables, f"{tmp_path}/slates.{kind}") for kind in ("csv", "parquet")}
    found = pd.read_parquet(tmp_path / "slates.parquet")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "slates.csv"), found)
    assert counts == {found.user_id.nunique()}
