"""Every row is counted, and the rejected ones are shown safely."""

import csv
import io

import pyarrow as pa
import pytest
from support import read_logs

from topk_reinforce.common.errors import InputError
from topk_reinforce.ingest.inspection import inspect_logs
from topk_reinforce.ingest.logs.parts import impression_schema
from topk_reinforce.ingest.logs.rejects import check_rejected_share, rejects_csv
from topk_reinforce.ingest.logs.settings import ColumnSettings, LogSettings
from topk_reinforce.ingest.tables import files

HEADER = "user_id,item_id,timestamp,reward\n"
LOG = HEADER + "u,a,60,1\nu,a,60,1\nw,c,soon,8\nv,b,1,0.5\n"


def test_the_summary_counts_duplicates_and_rejects(save, monkeypatch):
    monkeypatch.setattr(files, "BLOCK_CHARACTERS", 20)
    summary = inspect_logs([str(save(LOG))], ColumnSettings(), LogSettings())
    assert (summary.rows, summary.rejected_rows, summary.users, summary.items) == (4, 1, 2, 2)
    assert summary.reward_sum == 2.5
    assert (summary.first_time, summary.last_time) == (
        "1970-01-01T00:00:01+00:00",
        "1970-01-01T00:01:00+00:00",
    )
    assert "row 4: timestamp 'soon'" in summary.rejects[0]
    assert summary.columns["timestamp"] == "timestamp (epoch seconds)"


def test_the_summary_fails_without_a_usable_row(save):
    with pytest.raises(InputError, match=r"(?s)None of the 1 rows.*'view' is not a number"):
        inspect_logs([str(save(HEADER + "u,a,1,view\n"))], ColumnSettings(), LogSettings())


def test_reading_everything_applies_the_limit(save):
    paths = [str(save(LOG))]
    with pytest.raises(InputError, match=r"(?s)row 4.*max_rejected_share=0.25"):
        read_logs(paths, ColumnSettings(), LogSettings())
    table = read_logs(paths, ColumnSettings(context="user_id"), LogSettings(max_rejected_share=0.25))
    assert (len(table), table.schema) == (3, impression_schema(1))


def test_the_limit_itself_is_allowed():
    check_rejected_share(100, 1, [], LogSettings())
    for rows, rejected in ((100, 2), (0, 0)):
        with pytest.raises(InputError):
            check_rejected_share(rows, rejected, [], LogSettings())


def test_the_rejects_file_holds_no_formula():
    rejects = pa.table({"file": ["=1+1", "é.csv"], "row": [2, 3], "reason": ['a "b",\nc', "x;@y"]})
    written = rejects_csv(rejects, header=True) + rejects_csv(rejects.slice(0, 0), header=False)
    assert list(csv.reader(io.StringIO(written.decode()))) == [
        ["file", "row", "reason"],
        ["'=1+1", "2", 'a "b",\nc'],
        ["é.csv", "3", "x;'@y"],
    ]


@pytest.mark.parametrize(
    ("rewards", "columns", "expected"),
    [
        ((0, 1), {}, []),
        ((0, 1), {"user": None}, ["The logs have no users"]),
        ((0, 1), {"reward": None}, ["Every row has a reward"]),
        ((5, -1), {"user": None}, ["The logs have no users", "Every row has a reward"]),
        ((0, 1, "x"), {}, ["A run would stop"]),
        ((0, 0), {}, ["Every reward is zero"]),
    ],
)
def test_the_summary_says_what_the_logs_lack(save, rewards, columns, expected):
    path = save(HEADER + "".join(f"u,a,1,{reward}\n" for reward in rewards))
    notes = inspect_logs([str(path)], ColumnSettings(**columns), LogSettings()).notes
    assert [note.partition(",")[0] for note in notes] == expected


def test_the_summary_says_how_each_column_was_understood(save):
    path = save("UserId;items;when;event;p\nu;[1, 2];14/03/2024;['view', 'cart'];[0.5, 1]\n", "tab=1/log")
    events = {"reward": "event", "reward_values": {"view": 0, "cart": 2}}
    columns = ColumnSettings(item="items", timestamp="when", context="tab", propensity="p", **events)
    assert inspect_logs([str(path)], columns, LogSettings()).columns == {
        "user": "UserId",
        "item": "items (a list for each page)",
        "timestamp": "when (dates, day first, in UTC unless they name a zone)",
        "reward": "event (view = 0, cart = 2)",
        "context": "tab (from the path)",
        "propensity": "p",
        "position": "the order of each page's list",
    }
