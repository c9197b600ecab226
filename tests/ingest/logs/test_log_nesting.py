"""Nested records and sessions read like their flat twin, in every format."""

import json

import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import read_logs
from tfrecords import sequence_example, tfrecord

from topk_reinforce.common.errors import InputError
from topk_reinforce.ingest.logs import pages
from topk_reinforce.ingest.logs.settings import ColumnSettings, LogSettings
from topk_reinforce.ingest.tables.limits import MAX_LIST_VALUES

START = 1_710_000_000
IMPRESSION = st.tuples(st.sampled_from(["007", "7", "a b", "語", 'q"', "x,y"]), st.integers(0, 3))
SESSIONS = st.lists(
    st.lists(st.lists(IMPRESSION, min_size=1, max_size=3), min_size=1, max_size=3), min_size=1, max_size=4
)
quick = settings(max_examples=4, suppress_health_check=list(HealthCheck))


def as_csv(records, spell):
    cells = [
        {key: spell(value) if isinstance(value, list | dict) else value for key, value in each.items()}
        for each in records
    ]
    return pd.DataFrame(cells).to_csv(index=False)


WRITERS = {
    "json lines": lambda records: "".join(json.dumps(record) + "\n" for record in records),
    "parquet": lambda records: pa.Table.from_pylist(records).to_pydict(),
    "json in csv": lambda records: as_csv(records, json.dumps),
    "python in csv": lambda records: as_csv(records, repr),
}


def flat(sessions):
    return [
        (f"u{user}", item, START + step, reward)
        for user, session in enumerate(sessions)
        for step, page in enumerate(session)
        for item, reward in page
    ]


def rows_of(result):
    impressions, rejects = result
    assert not rejects
    seconds = [time // 10**6 for time in impressions["time"]]
    return list(zip(impressions["user"], impressions["item"], seconds, impressions["reward"], strict=True))


def shapes(sessions):
    """Each as its records, and the names of its user, item, time and reward."""
    users = [
        {
            "user": {"id": f"u{user}"},
            "pages": [
                {
                    "ts": START + step,
                    "items": [{"product": {"id": item}, "gain": gain} for item, gain in page],
                }
                for step, page in enumerate(session)
            ],
        }
        for user, session in enumerate(sessions)
    ]
    yield users, ("user.id", "pages.items.product.id", "pages.ts", "pages.items.gain")
    by_page = [{"user": each["user"], **page} for each in users for page in each["pages"]]
    yield by_page, ("user.id", "items.product.id", "ts", "items.gain")
    by_user = pd.DataFrame(flat(sessions), columns=list("uitr")).groupby("u")
    events = [{"u": user, "events": rows[list("itr")].to_dict("records")} for user, rows in by_user]
    yield events, ("u", "events.i", "events.t", "events.r")
    yield [{"u": user, **rows[list("itr")].to_dict("list")} for user, rows in by_user], "uitr"


@pytest.mark.parametrize("form", WRITERS)
@quick
@given(sessions=SESSIONS, batch=st.sampled_from([2, 1000]))
def test_any_nesting_reads_like_the_flat_twin(save, read, monkeypatch, form, sessions, batch):
    monkeypatch.setattr(pages, "BATCH_IMPRESSIONS", batch)
    for records, names in shapes(sessions):
        columns = dict(zip(("user", "item", "timestamp", "reward"), names, strict=True))
        assert rows_of(read(save(WRITERS[form](records)), columns=columns)) == flat(sessions)


@quick
@given(sessions=SESSIONS, encoding=st.sampled_from([None, "utf-8"]))
def test_the_steps_of_a_sequence_example_may_be_pages(save, read, sessions, encoding):
    records = [
        sequence_example(
            {"user_id": f"u{user}", "timestamp": 1},
            {
                "item_id": [[item for item, _ in page] for page in session],
                "reward": [[reward for _, reward in page] for page in session],
                "timestamp": list(range(START, START + len(session))),
            },
        )
        for user, session in enumerate(sessions)
    ]
    assert rows_of(read(save(tfrecord(records)), encoding=encoding)) == flat(sessions)


def event(name, second, *items, user=None):
    value = {"string_value": None, "int_value": None}
    return {
        "event_name": name,
        "event_timestamp": (START + second) * 10**6,
        "user_id": user,
        "user_pseudo_id": f"cookie{second // 100}",
        "event_params": [
            {"key": "ga_session_id", "value": value | {"int_value": second // 100}},
            {"key": "page", "value": value | {"string_value": "home"}},
        ],
        "items": [{"item_id": item, "item_list_index": "(not set)"} for item in items],
    }


@pytest.mark.parametrize("form", WRITERS)
def test_an_analytics_export_with_events_of_all_kinds(save, read, inspected, form):
    events = [event("page_view", 0), event("view_item_list", 1, "a", "b", "c"), event("scroll", 2)]
    events += [event("purchase", 9, "a", "b", user="m7"), event("view_item_list", 100, "a")]
    summary = inspected(path := save(WRITERS[form](events)))
    assert (summary["counts"], summary["rejected_rows"]) == ((4, 2, 3, 8), 0)
    assert "Rows with no items" in summary["notes"][0] and "scroll" not in summary["columns"]["reward"]
    names = {"user": "event_params.ga_session_id", "item": "items.item_id", "context": "event_params.page"}
    found, _ = read(path, columns={**names, "timestamp": "event_timestamp", "reward": None})
    assert (found["user"], set(found["context_0"])) == (list("000001"), {"home"})


def test_a_file_in_which_nothing_was_shown_is_no_error(save, read, tmp_path):
    save(WRITERS["json lines"]([event("page_view", 0)]), "1.json")
    save(WRITERS["json lines"]([event("view_item_list", 1, "a")]), "2.json")
    columns = {
        "user": "user_pseudo_id",
        "item": "items.item_id",
        "timestamp": "event_timestamp",
        "reward": None,
    }
    assert rows_of(read(tmp_path, columns=columns)) == [("cookie0", "a", START + 1, 1)]


def test_a_parquet_map_is_read_by_its_keys(save, read):
    properties = pa.array(
        [[("sku", "a"), ("reward", "2")], [("sku", "b")]], pa.map_(pa.string(), pa.string())
    )
    path = save({"user_id": ["u", "u"], "timestamp": [1, 2], "p": properties})
    assert rows_of(read(path, columns={"item": "p.sku", "reward": "p.reward"})) == [
        ("u", "a", 1, 2),
        ("u", "b", 2, 0),
    ]


def test_init_takes_the_list_that_has_the_rewards(save, inspected):
    page = {"user_id": "u", "ts": START, "history": [{"item_id": "x"}, {"item_id": "y"}]}
    page["results"] = [{"id": "a"}, {"id": "b", "clicked": True}, {"id": "c"}]
    assert inspected(save(WRITERS["json lines"]([page])))["counts"] == (3, 1, 3, 1)


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize("member", [lambda item: item, lambda item: {"id": item}], ids=["ids", "records"])
def test_a_page_lists_its_items_and_a_click_names_one(save, inspected, form, member):
    shown = {
        "user_id": "u",
        "ts": START,
        "event": "impression",
        "items": [*map(member, "abc")],
        "item_id": None,
    }
    click = shown | {"ts": START + 5, "event": "click", "items": None, "item_id": "b"}
    summary = inspected(save(WRITERS[form]([shown, click])))
    assert (summary["counts"], summary["rejected_rows"]) == ((3, 1, 3, 1), 0)


def test_init_finds_the_separator_of_parallel_lists(save, inspected):
    path = save(f"session,item_id_list,times,clicks\ns,a|b,{START}|{START + 9},0|1\nt,b,{START},1\n")
    assert inspected(path)["counts"] == (3, 2, 2, 2)


def test_a_place_in_a_session_is_no_position(save):
    def positions(times):
        path = save({"user_id": ["u"], "item_id": [["a", "b"]], "timestamp": [times]})
        return read_logs([str(path)], ColumnSettings(reward=None), LogSettings())["position"].to_pylist()

    assert (positions([1, 2]), positions([1, 1]), positions(1)) == ([-1, -1], [1, 2], [1, 2])


@pytest.mark.parametrize("times", [[1], [1, 2, 3]])
def test_a_session_needs_a_time_for_each_item(save, read, times):
    path = save({"user_id": ["u"] * 2, "item_id": [["a", "b"]] * 2, "timestamp": [[1, 2], times]})
    impressions, rejects = read(path, columns={"reward": None})
    assert len(impressions["item"]) == 2 and f"holds {len(times)} values in place of 2" in rejects[2]


def test_an_event_without_its_page_is_one_impression(save, inspected):
    rows = f"u,a,{START},purchase,b|a|c\nu,d,{START + 1},click,\n"
    assert inspected(save("USER_ID,ITEM_ID,TIMESTAMP,EVENT_TYPE,IMPRESSION\n" + rows))["counts"] == (
        4,
        1,
        4,
        5,
    )


def test_variants_of_an_item_are_no_labels(save, read):
    path = save("user_id,item_id,timestamp\nu,a-0 a-1,1\nu,b-1 a-0,2\n")
    assert read(path, columns={"reward": None}, list_separator="space")[0]["item"] == [
        "a-0",
        "a-1",
        "b-1",
        "a-0",
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"a":' * 100_000 + "1" + "}" * 100_000, "nested too deeply"),
        ('{"a":' * 100 + "1" + "}" * 100, "nested over 16 levels"),
        ("[" * 100_000, "nested too deeply"),
        (
            json.dumps({"user_id": 1, "timestamp": 1, "p": [{"i": [1]}, *[{"i": []}] * MAX_LIST_VALUES]}),
            "10,001 values in a list",
        ),
    ],
    ids=["records", "columns", "lists", "pages"],
)
def test_nesting_has_limits(save, read, content, message):
    with pytest.raises(InputError, match=message):
        read(save(content), columns={"item": "p.i", "reward": None})
