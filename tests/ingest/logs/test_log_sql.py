"""A column may be a SQL expression, and `logs.query` may reshape the files."""

import json
import math

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import ingest_logs, read_targets

from topk_reinforce.common.errors import InputError

START = 1_710_000_000
LOG = pd.DataFrame(
    {
        "user_id": ["007", "7", "1.10"],
        "item_id": ["a", "b", "c"],
        "timestamp": [START, START + 3600, START + 7200],
        "play_time_ms": [90_000, 9_000, 0],
        "duration_ms": [100_000, 10_000, 5],
        "is_like": [True, False, None],
        "Event Type": ["buy", "view", "view"],
        "day": ["2024-03-09 10:00:00", "2024-03-10 23:30:00", "2024-03-11 00:00:00"],
    }
)
FORMATS = {
    "csv": LOG.to_csv(index=False),
    "jsonl": LOG.to_json(orient="records", lines=True),
    "parquet": LOG.to_dict("list"),
}


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(
    ("reward", "expected"),
    [
        ("play_time_ms / 60000", [1.5, 0.15, 0]),
        ("ln(1 + playTimeMs)", [math.log(90_001), math.log(9001), 0]),
        ("play_time_ms > duration_ms", [0, 0, 0]),
        ("least(play_time_ms, duration_ms) / 1000", [90, 9, 0]),
        ("duration_ms / 5 + 2 * is_like", [20_002, 2000, 1]),
        ("coalesce(is_like, 5)", [1, 0, 5]),
        ("CASE WHEN \"Event Type\" = 'buy' THEN play_time_ms END", [90_000, 0, 0]),
        ("is_like OR play_time_ms BETWEEN 9000 AND 10000", [1, 1, 0]),
    ],
)
def test_a_reward_may_be_computed(save, read, form, reward, expected):
    impressions, rejects = read(save(FORMATS[form]), columns={"reward": reward})
    assert (impressions["reward"], rejects) == (pytest.approx(expected), {})


@pytest.mark.parametrize("form", FORMATS)
def test_ids_stay_text_and_times_are_times(save, read, form):
    columns = {
        "user": "coalesce(user_id, item_id) || '/' || upper(item_id)",
        "timestamp": "timestamp + 60",
        "context": "hour(day), duration_ms // 60000, concat(user_id, '')",
        "reward": None,
    }
    found, _ = read(save(FORMATS[form]), columns=columns)
    assert (found["user"], found["time"][0]) == (["007/A", "7/B", "1.10/C"], (START + 60) * 10**6)
    assert [found[f"context_{n}"] for n in range(3)] == [
        ["10", "23", "0"],
        ["1", "0", "0"],
        list(LOG.user_id),
    ]


def test_a_row_that_cannot_be_computed_is_rejected_by_its_number(save, read):
    path = save("user_id;item_id;timestamp;x\nu;a;1;1,5\nu;b;1;-2\nu;c;1;soon\nu;d;1;NULL\n")
    impressions, rejects = read(path, columns={"reward": "ln(1 + x)"})
    assert impressions["reward"] == [pytest.approx(math.log(2.5)), 0]
    assert list(rejects) == [3, 4] and "where x is 'soon'" in rejects[4]


@pytest.mark.parametrize(
    ("columns", "items", "rewards"),
    [
        ({"item": "items.id", "reward": "items.ms / unit"}, ["a", "b"], [3, 0]),
        ({"item": "shop || '/' || items.id", "reward": "items.ms > 0"}, ["s/a", "s/b"], [1, 0]),
        (
            {"item": "string_split(shown, '>')", "reward": "list_transform(items.ms, lambda x: 1)"},
            ["x", "y"],
            [1, 1],
        ),
    ],
)
def test_an_expression_reaches_each_item_of_a_page(save, read, columns, items, rewards):
    page = {"user_id": "u", "timestamp": 1, "unit": 10, "shop": "s", "shown": "x>y"}
    found, _ = read(save(json.dumps(page | {"items": [{"id": "a", "ms": 30}, {"id": "b"}]})), columns=columns)
    assert (found["item"], found["reward"]) == (items, rewards)


@pytest.mark.parametrize(
    ("reward", "message"),
    [
        ("ln(1 + play)", "As SQL it needs 'play'"),
        ("ln(1 + ", "syntax error"),
        ("nothing(play_time_ms)", "does not exist"),
        ("sum(play_time_ms)", "cannot be computed"),
        ("play_time_ms * random()", "cannot be computed"),
        ("lag(play_time_ms) OVER ()", "only logs.query"),
        ("play_time_ms + (SELECT 1 FROM read_csv('log'))", "only logs.query"),
        ("play_time_ms))) FROM t; COPY t TO 'out'; SELECT (((1", "syntax error"),
        ("1 + " * 6000 + "play_time_ms", "the limit is 20,000"),
        ("abs(" * 500 + "play_time_ms" + ")" * 500, "nested over"),
    ],
    ids=lambda value: value[:30],
)
def test_expressions_that_are_refused(save, read, reward, message):
    with pytest.raises(InputError, match=message):
        read(save(FORMATS["csv"]), columns={"reward": reward})


@pytest.mark.parametrize("write", [dict, lambda x: pd.DataFrame(x).to_json(orient="records", lines=True)])
def test_names_and_values_from_a_file_stay_text(save, read, write):
    odd = "x'); DROP TABLE t; --\"{0}$key"
    pairs = [{"key": odd, "value": odd}]
    path = save(write({"user_id": [odd], "item_id": ["a"], "timestamp": [1], "p": [{odd: 2}], "m": [pairs]}))
    found, _ = read(path, columns={"reward": f"p.{odd}", "context": [f"m.{odd}", "lower(user_id)"]})
    assert (found["reward"], found["context_0"], found["context_1"]) == ([2], [odd], [odd.lower()])


def test_a_query_sees_all_the_files_whatever_their_formats(save, read, tmp_path):
    save(f"user_id,item_id,timestamp\n007,a,{START}\n7,a,{START + 9}\n007,cut\n", "logs/1.csv")
    save(
        {"User ID": ["007", "bot"], "item_id": ["b", "b"], "timestamp": [START + 100, START]},
        "logs/2.parquet",
    )
    query = """SELECT *, lead(timestamp) OVER (PARTITION BY user_id ORDER BY timestamp) - timestamp AS reward
               FROM logs WHERE user_id <> 'bot' ORDER BY timestamp"""
    found, rejects = read(tmp_path / "logs", query=query)
    assert (found["user"], found["reward"], list(rejects)) == (["007", "7", "007"], [100, 0, 0], [4])


def test_a_query_may_unnest_and_compute_with_its_own_names(save, inspected):
    session = {
        "who": "u",
        "events": [{"sku": "a", "ts": START, "ms": 9}, {"sku": "b", "ts": START + 1, "ms": 10}],
    }
    query = """WITH e AS (SELECT who, e.sku, e.ts, e.ms AS played
               FROM logs, unnest(events) AS t(e) WHERE e.ms > 9)
               SELECT who AS user_id, sku, ts, played / 4 AS reward FROM e"""
    assert inspected(save(json.dumps(session)), f"logs.query={query}")["counts"] == (1, 1, 1, 2.5)


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("SELECT * FROM read_csv('{path}')", "disabled by configuration"),
        ("SELECT * FROM '{path}.csv'", "logs.query failed"),
        ("COPY logs TO '{path}.out'", "not one SELECT"),
        ("SELECT 1; SELECT 2", "not one SELECT"),
        ("SELECT absent FROM logs", "which has: 'user_id'"),
        ("SELECT *, item_id / 2 AS reward FROM logs", "try_cast"),
        ("SELECT *, 1 AS reward FROM logs WHERE false", "no rows"),
    ],
)
def test_queries_that_are_refused(save, read, query, message):
    path = save(FORMATS["csv"])
    save(FORMATS["csv"], "log.csv")
    with pytest.raises(InputError, match=f"(?s){message}"):
        read(path, query=query.format(path=path))


def test_a_run_follows_the_files_of_a_query(save, tmp_path):
    query = "logs.query=SELECT *, count(*) AS reward FROM logs GROUP BY ALL"
    for run in (1, 2):
        save(FORMATS["csv"], f"logs/{run}.csv")
        corpus = ingest_logs(tmp_path / "logs", tmp_path / f"corpus{run}", query, cache=tmp_path / "cache")
        assert read_targets(corpus).reward.tolist() == [run] * 3


def test_parquet_with_types_that_an_old_arrow_lacks(read, tmp_path):
    frame = pl.DataFrame({"user_id": ["u"], "item_id": ["a"], "timestamp": [1], "reward": [2]})
    frame.with_columns(unused=pl.col("reward").cast(pl.Float16)).write_parquet(tmp_path / "log")
    assert read(tmp_path)[0]["reward"] == [2]


def test_a_duration_is_in_seconds(save, read):
    log = {
        "user_id": ["u"],
        "item_id": ["a"],
        "timestamp": [1],
        "played": pa.array([90_000], pa.duration("ms")),
    }
    path = save(log, version="2.6")
    assert [read(path, columns={"reward": x})[0]["reward"] for x in ("played", "played / 60")] == [
        [90],
        [1.5],
    ]
