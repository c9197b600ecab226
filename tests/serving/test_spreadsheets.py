"""Users' text stays text in every CSV that we write, and the slate log's still joins."""

import csv
import re
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import read_logs

from topk_reinforce import InputError, load_settings
from topk_reinforce.common.spreadsheets import UNESCAPE, as_text
from topk_reinforce.pipeline.library.slate_files import write_slates
from topk_reinforce.pipeline.library.slates import SLATE_SCHEMA
from topk_reinforce.serving.server.slate_log import SlateLog

WRITTEN = {
    "=1+1": "'=1+1",
    "'=1+1": "''=1+1",
    "+4912": "'+4912",
    "@ann": "'@ann",
    "-2+3": "'-2+3",
    "＝1": "'＝1",
    "a;=b": "a;'=b",
    "-42": "-42",
    "'-42": "''-42",
    "'tis": "'tis",
    "a=b": "a=b",
}


def cells_of(path, *columns):
    with open(path, newline="", encoding="utf-8") as file:
        return [tuple(row[name] for name in columns) for row in csv.DictReader(file)]


def read(tmp_path, *logs):
    settings = load_settings(overrides=[f"feedback.path={tmp_path}/clicks.csv"])
    return read_logs(list(map(str, logs)), settings.columns, settings.logs, settings.feedback).to_pandas()


@given(st.lists(st.text("=+-@'\" ;\t\r\na1", max_size=8), min_size=50))
def test_no_formula_is_left_and_the_text_comes_back(texts):
    written = list(map(as_text, texts))
    for cell in written:
        assert re.fullmatch(r"-1+", cell) or not re.search(r"(^|[;\t\r\n])[\s\"]*[-=+@]", cell)
    assert pc.replace_substring_regex(pa.array(written), *UNESCAPE).to_pylist() == texts


def test_the_slate_log_holds_no_formula_and_joins_its_clicks_and_users(tmp_path):
    log = SlateLog(tmp_path / "slates")
    for text in WRITTEN:
        outputs = {"items": np.array([[text.encode(), b"b"]], object), "propensities": np.ones((1, 2))}
        log.record(text, 1, outputs, [text], datetime(2024, 3, 14, 12))
    (path,) = (tmp_path / "slates").iterdir()
    assert cells_of(path, "request_id", "user_id", "item_id", "format_version")[::2] == [
        (cell, cell, cell, "4") for cell in WRITTEN.values()
    ]

    ids = list(WRITTEN)
    pd.DataFrame({"request_id": ids, "item_id": ids}).to_csv(tmp_path / "clicks.csv", index=False)
    old = pd.DataFrame({"user_id": ids, "item_id": "old", "timestamp": "2024-03-13", "reward": 1})
    old.to_csv(tmp_path / "old.csv", index=False)
    rows = read(tmp_path, path, tmp_path / "old.csv")
    clicked = rows[rows.reward > 0].groupby("user").item.apply(set)
    assert clicked.to_dict() == {text: {"old", text} for text in ids}


def test_an_earlier_releases_apostrophe_is_part_of_the_id_and_a_later_format_is_refused(tmp_path):
    header = "request_id,timestamp,model_version,rank,item_id,propensity,user_id,format_version\r\n"
    row = "'=r,2024-03-14T12:00:00.000000Z,1,1,=i,1.0,'@u,"
    (tmp_path / "clicks.csv").write_text("request_id,item_id\n'=r,=i\n")
    (tmp_path / "slates.csv").write_text(f"{header}{row}2\r\n")
    assert read(tmp_path, tmp_path / "slates.csv")[["user", "item", "reward"]].values.tolist() == [
        ["'@u", "=i", 1]
    ]
    (tmp_path / "slates.csv").write_text(f"{header}{row}5\r\n")
    with pytest.raises(InputError, match="newer release"):
        read(tmp_path, tmp_path / "slates.csv")


def test_recommended_slates_hold_no_formula_and_the_manuals_line_restores_their_ids(tmp_path):
    ids, ones = list(WRITTEN), [1] * len(WRITTEN)
    write_slates([pa.table([ids, ones, ids, ones, ones], schema=SLATE_SCHEMA)], f"{tmp_path}/slates.csv")
    assert cells_of(tmp_path / "slates.csv", "user_id", "item_id") == [(x, x) for x in WRITTEN.values()]
    manual = Path(__file__).parents[2].joinpath("docs/server.md").read_text()
    line = re.search(r"^ids\.str\.replace.*", manual, re.MULTILINE)[0]
    assert eval(line, {"ids": pd.read_csv(tmp_path / "slates.csv").user_id}).tolist() == ids
