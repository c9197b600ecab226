"""Which files are read, and what is said about those that cannot be."""

import gzip
import pickle
import struct
import subprocess
import sys

import pyarrow as pa
import pytest
from pydantic import ValidationError

from topk_reinforce.common.errors import InputError
from topk_reinforce.ingest.logs.parts import read_part
from topk_reinforce.ingest.logs.plan import plan_logs
from topk_reinforce.ingest.logs.settings import ColumnSettings, LogSettings
from topk_reinforce.ingest.tables import parquet

HEADER = "user_id,item_id,timestamp,reward\n"
LOG = HEADER + "u,a,1,1\n"
TABLE = {"user_id": ["u"] * 5, "item_id": list("abcde"), "timestamp": [1] * 5, "reward": [1] * 5}


def plan(*patterns, **columns):
    return plan_logs([str(pattern) for pattern in patterns], ColumnSettings(**columns), LogSettings())


def test_a_folder_gives_its_logs_in_order_and_once(save, read, tmp_path, caplog):
    save("reward,timestamp,item_id,user_id\n1,1,second,u\n", "day=2/part")
    first = save(HEADER + "u,first,1,1\n", "day=1/part [1].csv")
    save(HEADER, "day=3/no rows.csv")
    for name in ("_SUCCESS", ".part.crc", "_temporary/part", "LICENSE", "day=1/chart.png"):
        save(b"\x89\0\0", name)
    save("item_id,title\na,A\n", "items.csv")
    save("user_id,age\nu,30\n", "users.csv")
    assert read(tmp_path / "day=2", tmp_path, first)[0]["item"] == ["first", "second"]
    assert [name in caplog.text for name in ("items.csv", "users.csv", "LICENSE")] == [True, True, False]


def test_globs_and_uris(save, tmp_path):
    top, deep, _ = save(LOG, "a.csv"), save(LOG, "x/y z/b.csv"), save(LOG, "x/c.txt")
    assert [part.path for part in plan(tmp_path / "*.csv")] == [str(top)]
    assert [part.path for part in plan(tmp_path / "**/*.csv")] == [str(top), str(deep)]
    [part] = plan(f"file://{tmp_path}/x/*/?.csv")
    assert part.path == f"file://{deep}"
    assert len(next(read_part(part)).impressions) == 1
    for pattern in ("*.tsv", "absent.csv"):
        with pytest.raises(InputError, match=r"No log files|does not exist"):
            plan(tmp_path / pattern)


@pytest.mark.parametrize(
    "header",
    ["user_id,item_id,ts,reward", "uid,item_id,timestamp,reward", "user_id,v,ts,reward", "u,a,1710428966,1"],
)
def test_a_log_that_lacks_a_column_stops_its_folder(save, tmp_path, header):
    save(LOG, "a.csv")
    save(header + "\nu,a,1,1\n", "b.csv")
    with pytest.raises(InputError, match=r"b\.csv has no column"):
        plan(tmp_path)


def test_a_missing_column_comes_with_its_fix(save, tmp_path):
    save("uid,video_id,time_ms,rewrd\nu,a,1,1\n")
    with pytest.raises(InputError) as error:
        plan(tmp_path)
    assert "'uid', 'video_id', 'time_ms', 'rewrd'" in str(error.value)
    for setting in ("user=uid", "item=video_id", "timestamp=time_ms", "reward=rewrd"):
        assert f"--set columns.{setting}" in str(error.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows"),
        (LOG + "u,a", "cut off"),
        (LOG + 'u,a,1,"1', "cut off"),
        (gzip.compress(LOG.encode(), mtime=0)[:-10], "cut off"),
        (b"PAR1\x15\x04\x15\x00\x00\x00\x00\x00\x00", "cut off"),
        ("u,a,1,1\n", "logs.column_names"),
        (
            LOG + "item_id,user_id,timestamp,reward\na,u,1,1\n",
            "row 3, is a header with the columns in another",
        ),
        (HEADER + "u,a,1\n" * 10, "Row 2 has 3 fields"),
        ({**TABLE, "user_id": pa.array([b"\xff"] * 5, pa.binary(1))}, "'user_id' holds bytes"),
        ("item_id," + HEADER + "a,u,a,1,1\n", "2 columns called 'item_id'"),
        ('[{"user_id": 1},\n{"user_id": 2}]\n', "not JSON Lines"),
        (struct.pack("<Q", 20) + b"crc!\x0a\x12", "TFRecord"),
        (b"PK\x03\x04", "Excel"),
        ({**TABLE, "item_id": [[[1, 2]]] * 5}, "plain values"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_hopeless_input(save, read, content, message):
    with pytest.raises(InputError, match=message):
        read(save(content))


def test_parquet_is_cut_into_parts_that_travel(save, monkeypatch):
    monkeypatch.setattr(parquet, "PART_ROWS", 2)
    parts = plan(save({**TABLE, "item_id": [*"abcd", None]}, row_group_size=1))
    assert [len(part.rows) for part in parts] == [2, 2, 1]
    batches = [next(read_part(part)) for part in pickle.loads(pickle.dumps(parts))]
    assert [batch.impressions["item"].to_pylist() for batch in batches] == [["a", "b"], ["c", "d"], []]
    assert batches[2].rejects["row"].to_pylist() == [5]


def test_context_takes_a_name_a_list_or_text():
    contexts = [ColumnSettings(context=value).context for value in ("a", "a, b", ["a", 1], 1, None)]
    assert contexts == [["a"], ["a", "b"], ["a", "1"], ["1"], []]


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "base64"},
        {"delimiter": "ab"},
        {"time_format": "soon"},
        {"time_format": "%d %d"},
        {"timezone": "Mars/Olympus"},
    ],
)
def test_bad_settings(options):
    with pytest.raises(ValidationError):
        LogSettings(**options)


def test_settings_load_without_arrow():
    code = "import sys, topk_reinforce.ingest.logs.settings; print({'pyarrow', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
