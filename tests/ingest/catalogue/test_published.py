import pandas as pd
import pytest

from topk_reinforce.common.errors import InputError
from topk_reinforce.ingest.catalogue.reader import read_catalogue
from topk_reinforce.ingest.catalogue.settings import CatalogueSettings
from topk_reinforce.ingest.logs.settings import LogSettings
from topk_reinforce.models.data.trajectory import UNDATED

NEW_YEAR = 1_704_067_200_000


def read(tmp_path, values, column="published", **settings):
    pd.DataFrame({"item_id": ["a", "b"], column: values}).to_parquet(tmp_path / "items.parquet")
    return read_catalogue(
        CatalogueSettings(path=str(tmp_path / "items.parquet"), **settings), "item_id", LogSettings()
    )


@pytest.mark.parametrize(
    "value",
    [
        "2024-01-01",
        "1 Jan 2024 00:00",
        2024,
        20240101,
        NEW_YEAR,
        NEW_YEAR // 1000,
        pd.Timestamp("2024-01-01"),
        pd.Timestamp("2024-01-01").date(),
        pd.Timestamp("2024-01-01 09:00", tz="Asia/Tokyo"),
    ],
)
def test_dates_are_read_as_the_logs_times_are_and_are_no_feature(tmp_path, value):
    catalogue = read(tmp_path, [value, None])
    assert (catalogue.published.tolist(), catalogue.columns) == ([NEW_YEAR, UNDATED], {})


@pytest.mark.parametrize("values", [[True, False], [1, 0], ["2024-01-01", "soon"]])
def test_a_column_that_holds_no_dates_stays_a_feature_unless_it_was_named(tmp_path, caplog, values):
    catalogue = read(tmp_path, values)
    assert (catalogue.published, list(catalogue.columns)) == (None, ["published"])
    assert "dated by their first impressions" in caplog.text
    with pytest.raises(InputError, match=r"no date.*catalogue\.published"):
        read(tmp_path, values, "since", published="since")


def test_dates_follow_their_items_into_the_corpus(ingest, random_logs, tmp_path):
    (tmp_path / "items.csv").write_text("item_id,published\nnew,2024-01-01\ni3,\n")
    corpus = ingest(random_logs, f"catalogue.path={tmp_path / 'items.csv'}")
    dates = dict(zip(corpus.vocabulary.item_ids, corpus.catalogue().published, strict=True))
    assert (dates["new"], dates["i3"], dates["i4"]) == (NEW_YEAR, UNDATED, UNDATED)
