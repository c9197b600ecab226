"""`topk init` writes a config under which the logs read like their clean twin, or says what it needs."""

import csv
import io
import json

import pytest
import yaml
from support import read_logs

from topk_reinforce.common.errors import InputError
from topk_reinforce.ingest.tables import files
from topk_reinforce.pipeline.config import load_settings

CLEAN = "user_id,item_id,timestamp,reward\n" + (ROWS := "u,7,1710428966,0\nu,8,1710428966,1\n")


@pytest.fixture
def init(topk):
    def run(path, *overrides):
        topk("init", path, "--force", *(f"--set={override}" for override in overrides))
        return load_settings("topk.yaml")

    return run


def impressions(path, settings):
    return read_logs([str(path)], settings.columns, settings.logs).drop(["position"]).to_pydict()


def page(**fields):
    return json.dumps({"user": {"id": "u"}, "ts": 1710428966000, **fields}) + "\n"


FORMS = {
    "clean": CLEAN,
    "ratings": "userId,movieId,timestamp,rating\n" + ROWS,
    "titled": "Clicks by user, March\n\n" + ("Customer ID,SKU,Event Time,Clicked\n" + ROWS).replace(",", ";"),
    "a date and a duration beside the time": {
        "visitor": ["u", "u"],
        "author_id": [1, 2],
        "video_id": [7, 8],
        "date": [20240314] * 2,
        "time": [30, 40],
        "time_ms": [1710428966000] * 2,
        "play_time_ms": [5, 6],
        "is_click": [False, True],
    },
    "dates under any name": "uid,item,wann,label\nu,7,14.03.2024 15:09:26,no\nu,8,14.03.2024 15:09:26,yes\n",
    "events": "user,product,timestamp,event_type\nu,7,1710428966,View\nu,8,1710428966,click\n",
    "pages with clicked ids": page(items=[7, 8], clicked=[8]),
    "pages with flags": page(items=[7, 8], clicks=[0, 1]),
    "pages with rewards": page(slate=[7, 8], rewards=[0, 1], clicked_items=[7]),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_guess_reads_like_the_clean_twin(save, read, init, form):
    path = save(FORMS[form])
    assert impressions(path, init(path)) == read(save(CLEAN, "clean.csv"))[0]


def test_a_folder_is_judged_by_its_logs_and_not_its_catalogue(save, init, tmp_path):
    save("movieId,title,date\n" + "7,A long title,2020-01-01\n" * 50, "logs/movies.csv")
    save("userId,movieId,timestamp,rating,request_id\n" + "u,7,1,4,r\n" * 2, "logs/new.csv")
    save("userId,movieId,timestamp,rating\nu,7,1,4\n", "logs/old.csv")
    columns = init(tmp_path / "logs").columns
    assert (columns.user, columns.item, columns.reward, columns.request) == (
        "userId",
        "movieId",
        "rating",
        None,
    )


def test_logs_without_users(save, init, caplog, tmp_path):
    header = ",timestamp,item_id,position,click,propensity_score,user_feature_0,user-item_affinity_0\n"
    columns = init(save(header + "0,2019-11-24 00:03:13+00:00,14,3,1,0.03,cef,0.0\n")).columns
    assert (columns.user, columns.reward, columns.propensity) == (None, "click", "propensity_score")
    assert "No column looks like a user" in caplog.text
    assert columns.context == [] and "# context: [user_feature_0]" in (tmp_path / "topk.yaml").read_text()


def test_every_row_counts_only_if_no_column_is_left(save, init):
    assert init(save("user,item,time\nu,a,1\n")).columns.reward is None
    with pytest.raises(InputError, match=r"(?s)'gekauft'.*--set columns.reward=NAME"):
        init(save("user,item,time,gekauft\nu,a,1,0\n"))


def test_a_rare_event_at_the_end_gets_a_value(save, init, monkeypatch):
    monkeypatch.setattr(files, "BLOCK_CHARACTERS", 100)
    path = save("user,item,time,event\n" + "u,a,1,view\n" * 50 + "u,a,2,null\nu,a,3,purchase\n")
    assert init(path).columns.reward_values == {"null": 0, "view": 1, "purchase": 4}


def test_what_is_set_is_kept(save, init):
    overrides = ["logs.column_names=a,b,c,d", "columns.user=a", "columns.item=b", "columns.timestamp=c"]
    overrides += ["columns.reward=0.5*d", "logs.delimiter=tab", "loss.kl=1e-7", "loss.cap=null", "seed=10"]
    assert init(save(ROWS.replace(",", "\t")), *overrides) == load_settings(None, overrides)


@pytest.mark.parametrize(
    "name",
    ["007", "null", "no", "~", "1e3", "a: b # c", "!!python/name:os.x", "*a", "[a, b]", "語\x1b\u2028'\""],
)
def test_names_from_the_logs_stay_text(save, init, tmp_path, name):
    out = io.StringIO()
    rows = [["user", "item", name, "event"], *(["u", "a", "2024-03-14", event] for event in (name, "buy"))]
    csv.writer(out).writerows(rows)
    assert init(save(out.getvalue()), "logs.list_separator=none").columns.timestamp == name
    written = yaml.safe_load((tmp_path / "topk.yaml").read_bytes())["columns"]
    assert (written["timestamp"], written["reward_values"]) == (name, {name: 0, "buy": 4})


def test_a_file_is_replaced_only_on_request(save, topk):
    path, config = save(CLEAN), save("seed: 1\n", "topk.yaml")
    with pytest.raises(InputError, match="--force"):
        topk("init", path)
    assert config.read_text() == "seed: 1\n"
    printed = topk("init", path, "--force").stdout
    assert config.read_text() == printed and "item: item_id" in printed
    with pytest.raises(InputError, match="Cannot write"):
        topk("init", path, "--output", "absent/topk.yaml")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (CLEAN.partition("\n")[0], "no rows"),
        (ROWS, "logs.column_names"),
        ("user,artikel,time\nu,a,1\n", "columns.item=NAME"),
        ("user,item,code,click\nu,a,1710428966,1\n", "columns.timestamp=NAME"),
        ("user,item,date,click\nu,a,01/02/2024,1\n", "logs.day_first"),
        ("user,item,time,event\nu,a,1,kauf\n", "columns.reward_values="),
        ("user,item,time,event\nu,a,1,3\n", "columns.reward=NAME"),
        ("user,items,time,clicked\nu,a|b,1,b\n", "logs.list_separator"),
        ("user,item,time,click\nu,é,1,1\n".encode("cp1252"), "logs.encoding"),
    ],
)
def test_doubt_names_the_setting_and_writes_nothing(save, init, tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        init(save(content))
    assert not (tmp_path / "topk.yaml").exists()


def test_inspect_takes_the_config(save, topk):
    path = save(FORMS["ratings"] + ROWS)
    topk("init", path)
    summary = json.loads(topk("inspect", path, "--config", "topk.yaml", "--json").stdout)
    assert (summary["rows"], summary["duplicate_rows"], summary["columns"]["item"]) == (4, 2, "movieId")
    assert "Duplicates  2 (kept" in topk("inspect", path, "--config", "topk.yaml").stdout
