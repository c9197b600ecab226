"""Exact duplicates are counted the same way wherever they are counted, and dropped only on request."""

import pyarrow.compute as pc
import pytest
from support import read_logs

from topk_reinforce.ingest.inspection import inspect_logs
from topk_reinforce.ingest.logs.duplicates import handle_duplicates
from topk_reinforce.ingest.logs.settings import ColumnSettings, LogSettings

HEADER = "user_id,item_id,timestamp,reward,page,p,tab,unread\n"
FIRST = "u,a,1,2,r,0.5,x,\n"
OTHERS = "v,a,1,2,r,0.5,x,\nu,b,1,2,r,0.5,x,\nu,a,2,2,r,0.5,x,\nu,a,1,0,r,0.5,x,\n"
OTHERS += "u,a,1,2,s,0.5,x,\nu,a,1,2,r,0.1,x,\nu,a,1,2,r,0.5,y,\n"
COPIES = "u,a,1.0,2.0,r,.5,x,differs\n" + FIRST + "u,a,1,,r,0.5,x,\nv,a,1,2,r,0.5,x,\n"
COLUMNS = ColumnSettings(request="page", propensity="p", context="tab")
KEEP, DROP = LogSettings(), LogSettings(duplicates="drop")


@pytest.fixture
def paths(save):
    return [str(save(HEADER + FIRST + OTHERS, "a.csv")), str(save(HEADER + COPIES, "b.csv"))]


def test_copies_are_kept_by_default_and_dropped_on_request(paths):
    everything, clean = read_logs(paths, COLUMNS, KEEP), read_logs(paths[:1], COLUMNS, KEEP)
    assert (len(everything), len(clean)) == (12, 8)
    for options, expected in ((KEEP, everything), (DROP, clean)):
        kept, copies = handle_duplicates(everything, options)
        assert (kept, len(copies)) == (expected, 4)
    assert read_logs(paths, COLUMNS, DROP) == clean


def test_the_counts_of_whole_users_add_up(paths):
    table = read_logs(paths, COLUMNS, KEEP)
    groups = [table.filter(pc.equal(table["user"], user)) for user in ("u", "v", "nobody")]
    assert [len(handle_duplicates(group, KEEP)[1]) for group in groups] == [3, 1, 0]


@pytest.mark.parametrize(("options", "reward_sum"), [(KEEP, 20), (DROP, 14)])
def test_the_summary_agrees(paths, options, reward_sum):
    summary = inspect_logs(paths, COLUMNS, options)
    assert (summary.rows, summary.duplicate_rows, summary.reward_sum) == (12, 4, reward_sum)


def test_without_users_equal_rows_may_be_two_people(save):
    assert inspect_logs([str(save(HEADER + FIRST * 2))], ColumnSettings(user=None), DROP).duplicate_rows == 0
