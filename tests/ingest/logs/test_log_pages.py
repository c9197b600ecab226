"""A row for each page reads like a row for each impression."""

import csv
import io
import json

import pytest

from topk_reinforce.common.errors import InputError
from topk_reinforce.ingest.inspection import inspect_logs
from topk_reinforce.ingest.logs import pages
from topk_reinforce.ingest.logs.plan import plan_logs
from topk_reinforce.ingest.logs.settings import ColumnSettings, LogSettings

FLAT = "user_id,item_id,timestamp,reward\nu,1,1,0\nu,2,1,1\nu,3,1,1\nv,3,2,0\nv,2,3,0\nv,1,3,1\n"
SHOWN, CLICKED, REWARDS = [[1, 2, 3], [3], [2, 1]], [[3, 2], [], [1]], [[0, 1, 1], [0], [0, 1]]
CLICKS = {"clicked": "clicked"}


def as_csv(columns, spell=json.dumps):
    out = io.StringIO()
    rows = zip(*columns.values(), strict=True)
    cells = ([spell(cell) if isinstance(cell, list) else cell for cell in row] for row in rows)
    csv.writer(out).writerows([columns, *cells])
    return out.getvalue()


def as_jsonl(columns):
    rows = zip(*columns.values(), strict=True)
    return "".join(json.dumps(dict(zip(columns, row, strict=True))) + "\n" for row in rows)


def log(**columns):
    return {"user_id": ["u", "v", "v"], "item_id": SHOWN, "timestamp": [1, 2, 3], **columns}


def joined(separator, around="{}"):
    return lambda columns: as_csv(columns, lambda cell: around.format(separator.join(map(str, cell))))


FORMS = {
    "parquet": (dict, None),
    "json lines": (as_jsonl, None),
    "json in csv": (as_csv, None),
    "python in csv": (lambda columns: as_csv(columns, lambda cell: repr(list(map(str, cell)))), None),
    "numpy in csv": (joined(" ", "[{}]"), None),
    "pipes": (joined("|"), "|"),
    "spaces": (joined(" "), "space"),
    "commas": (joined(", "), ","),
    "postgresql": (joined(",", "{{{}}}"), ","),
}


@pytest.mark.parametrize("form", FORMS)
def test_reads_like_the_flat_twin(save, read, form):
    write, separator = FORMS[form]
    twin = read(save(FLAT))
    assert read(save(write(log(clicked=CLICKED))), columns=CLICKS, list_separator=separator) == twin
    assert read(save(write(log(reward=REWARDS))), list_separator=separator) == twin


def test_a_click_may_be_a_single_id_of_another_type(save, read):
    impressions, rejects = read(save(log(clicked=["2", None, "1"])), columns=CLICKS)
    assert (impressions["reward"], rejects) == ([0, 1, 0, 0, 0, 1], {})


def test_clicks_can_be_one_term_of_the_reward(save, read):
    path = save(log(clicked=CLICKED, reward=[[0, 0, 4], [], [0, 2]]))
    with pytest.raises(InputError, match="Say what counts"):
        read(path, columns=CLICKS)
    impressions, _ = read(path, columns={**CLICKS, "reward": "clicked + 0.5*reward"})
    assert impressions["reward"] == [0, 1, 3, 0, 0, 2]


def test_without_users_a_page_is_one_user_however_it_is_batched(save, read, monkeypatch):
    path, columns = save(log(clicked=CLICKED)), {**CLICKS, "user": None}
    users = read(path, columns=columns)[0]["user"]
    assert [users.index(user) for user in users] == [0, 0, 0, 3, 4, 4]
    monkeypatch.setattr(pages, "BATCH_IMPRESSIONS", 2)
    assert read(path, columns=columns)[0]["user"] == users


@pytest.mark.parametrize(
    ("changes", "reason", "rejected"),
    [
        ({"clicked": [[9], [], [1]]}, "names '9', which is not in item_id", 3),
        ({"reward": [[0, 1], [0], [0, 1]]}, "holds 2 values in place of 3", 3),
        ({"reward": [1, [0], [0, 1]]}, "holds 1 values in place of 3", 3),
        ({"reward": [[], [0], [0, 1]], "item_id": [[], [3], [2, 1]]}, "item_id is empty", 1),
        ({"reward": REWARDS, "item_id": ["[1, 2", [3], [2, 1]]}, "is not a JSON or Python list", 1),
    ],
)
def test_a_bad_page_is_rejected_whole(save, changes, reason, rejected):
    columns = ColumnSettings(**CLICKS if "clicked" in changes else {})
    summary = inspect_logs([str(save(as_csv(log(**changes))))], columns, LogSettings())
    assert (summary.rows, summary.rejected_rows, summary.reward_sum) == (3 + rejected, rejected, 1)
    [example] = summary.rejects
    assert "row 2" in example and reason in example


def test_one_reward_for_each_page_stops_the_planning(save):
    path = save({name: values * 10 for name, values in log(item_id=[[1, 2]] * 3, reward=[1, 0, 1]).items()})
    with pytest.raises(InputError, match=r"see columns\.clicked"):
        plan_logs([str(path)], ColumnSettings(), LogSettings())


@pytest.mark.parametrize(("mark", "setting"), [("|", r"\|"), (" ", "space")])
def test_a_separator_is_never_guessed(save, read, mark, setting):
    ids = [mark.join(pair) for pair in ("ab", "bc", "ca")]
    path = save(as_csv(log(item_id=ids, reward=[1, 1, 1])))
    with pytest.raises(InputError, match=f"list_separator={setting}"):
        read(path)
    assert read(path, list_separator="none")[0]["item"] == ids


@pytest.mark.parametrize(
    "ids", [["[deleted]", "shop|7", "{0A-1B}"], ["The Kid", "Kid Gloves", "Meet The Kid"]]
)
def test_ids_with_brackets_or_parts_are_not_lists(save, read, ids):
    impressions, rejects = read(save(as_csv(log(item_id=ids, reward=[1, 1, 1]))))
    assert (impressions["item"], rejects) == (ids, {})


def test_a_lone_list_among_ids_is_rejected(save, read):
    _, rejects = read(save(FLAT + 'v,"[1, 2]",4,1\n'))
    assert "looks like a list" in rejects[8]
