import contextlib
import json
import os
import socket

import pandas as pd
import pytest
from server_process import Server
from support import topk

from topk_reinforce import Client, Event, InputError, Recommender


@pytest.fixture(scope="module")
def keeper(exports, tmp_path_factory):
    folder = tmp_path_factory.mktemp("events")
    with contextlib.closing(Server(exports / "scann", None, options=["--events", folder])) as running:
        running.folder = folder
        yield running


def items(response):
    assert response.status == 200, response.content
    return [place["item"] for place in response.content["items"]]


def test_every_field_is_optional_and_means_what_it_does_in_the_library(server, exports):
    assert len(items(server.post("recommend", b""))) == 4
    history = [7, {"item": "b", "time_ms": 1_700_000_000_000, "reward": -2, "context": {"tab": "home"}}]
    shared = {
        "k": 5,
        "seed": 3,
        "context": {"tab": "search"},
        "exclude": ["NA"],
        "time_ms": 1_700_009_000_000,
    }
    response = server.post("recommend", {"history": history, "request_id": "plain", **shared})
    (slate,) = Recommender(exports / "scann").recommend([[7, Event(**history[1])]], **shared)
    assert response.content == {"request_id": "plain", "version": 5, "items": [x._asdict() for x in slate]}
    rows = pd.concat(pd.read_csv(path, dtype=str) for path in server.slate_log.iterdir())
    assert set(rows[rows.request_id == "plain"].context) == {'{"tab":"search"}'}
    assert server.post("events", {"events": []}).status == 404
    assert "--events" in server.post("recommend", {"user": "ann"}).content["error"]


def test_the_next_request_reflects_what_was_shown_and_clicked(keeper, exports):
    asked = {"user": 7, "k": 3, "greedy": True, "time_ms": 1_700_000_000_000}
    first = keeper.post("recommend", asked | {"attributes": {"tags": ["a", 2]}, "context": {"tab": "home"}})
    click = {"user": "7", "item": items(first)[1], "time": "2023-11-14T22:13:25Z"}
    assert [keeper.post("events", {"events": [click]}).content for _ in range(2)] == [{"accepted": 1}] * 2
    history = [Event(x, asked["time_ms"], {"tab": "home"}, float(x == click["item"])) for x in items(first)]
    (slate,) = Recommender(exports / "scann").recommend(
        [history], k=3, greedy=True, time_ms=asked["time_ms"] + 9000
    )
    second = keeper.post("recommend", asked | {"time_ms": asked["time_ms"] + 9000})
    assert second.content["items"] == [x._asdict() for x in slate] and click["item"] not in items(second)
    (slates,) = map(pd.read_csv, keeper.folder.glob("slates-2023*"))
    assert slates.attributes.dropna().tolist() == ['["tags=a","tags=2"]'] * 2


def test_the_store_is_filled_from_logs_and_a_user_is_erased_while_it_serves(keeper, tmp_path):
    (tmp_path / "logs.csv").write_text(
        "user_id,item_id,timestamp,reward\nold,a,1600000000,1\nold,b,1600000000,1\n"
    )
    (tmp_path / "users.csv").write_text("user_id,country\nold,DE\nnew,FR\n")
    filled = topk(
        "histories",
        "fill",
        tmp_path / "logs.csv",
        "--events",
        keeper.folder,
        "--set",
        f"users.path={tmp_path}/users.csv",
    )
    assert "2 users" in filled.stdout, filled.stderr
    assert [len(items(keeper.post("recommend", {"user": x, "k": 12}))) for x in ("old", "new")] == [10, 12]
    assert "10 rows" in topk("histories", "erase", "old", "--events", keeper.folder).stdout
    logs = "".join(path.read_text() for path in keeper.folder.glob("*.csv"))
    assert "country=FR" in logs and "country=DE" not in logs
    assert len(items(keeper.post("recommend", {"user": "old", "k": 12}))) == 12


def test_a_client_keeps_the_same_store_in_front_of_a_server_that_has_none(server, keeper):
    with Client(server.grpc_address, timeout=60, events=keeper.folder) as client:
        (slate,) = client.recommend(users=["cy"], k=2)
        client.record([{"user": "cy", "item": x.item, "request_id": slate.request_id} for x in slate])
        (rest,) = client.recommend(users=["cy"], k=12)
        assert len(rest) == 10 and len(items(keeper.post("recommend", {"user": "cy", "k": 12}))) == 10
        with pytest.raises(InputError, match="needs its item"):
            client.record([{"user": "cy"}])


@pytest.mark.parametrize(
    ("route", "body", "message"),
    [
        ("recommend", b"{", "The body is wrong: Invalid JSON"),
        ("recommend", b"[" * 100_000, "The body is wrong"),
        ("recommend", b"[]", "The body is wrong"),
        ("recommend", {"users": "a"}, "users is no field"),
        ("recommend", {"k": "8"}, "k is wrong"),
        ("recommend", {"greedy": "false"}, "greedy is wrong"),
        ("recommend", {"k": 1001}, "1000"),
        ("recommend", {"user": "u" * 201}, "at most 200"),
        ("recommend", {"history": ["a"] * 10_001}, "at most 10000"),
        ("recommend", {"history": [{"item": "a", "reward": "x"}]}, "history.0.reward is wrong"),
        ("recommend", {"time_ms": 1_700_000_000}, "milliseconds"),
        ("recommend", {"context": {"page": "x"}}, "It has: tab"),
        ("recommend", {"require": ["genre=jazz"]}, "has no filters"),
        ("recommend", {"attributes": {"bio": "x" * 70_000}}, "over the limit"),
        ("recommend", {"attributes": {"a": {"b": 1}}}, "attributes.a is wrong"),
        ("events", {}, "events is wrong"),
        (
            "events",
            {"events": [{"user": "refused", "item": "a"}, {"item": "a"}]},
            "its user or its request_id",
        ),
        ("events", {"events": [{"user": "refused", "item": "a", "reward": 1e39}]}, "events.0.reward"),
        ("events", {"events": [{"user": "refused", "item": "a"}] * 1001}, "at most 1000"),
        ("events", b" " * (5 << 20), "over the limit"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_body_is_refused_with_its_cause_and_records_nothing(keeper, route, body, message):
    response = keeper.post(route, body)
    assert response.status in (400, 413) and message in response.content["error"]
    assert not any("refused" in path.read_text() for path in keeper.folder.glob("*.csv"))


def test_openapi_describes_the_routes(keeper):
    described = keeper.get("/v1/openapi.json").content
    assert list(described["paths"]) == ["/v1/recommend", "/v1/similar", "/v1/events"]
    schemas = described["components"]["schemas"]
    assert all(
        x.partition('"')[0] in schemas for x in json.dumps(described).split("#/components/schemas/")[1:]
    )
    assert (
        "required" not in schemas["RecommendRequest"] and "user" in schemas["RecommendRequest"]["properties"]
    )


def test_a_token_is_needed_off_loopback_and_a_dead_store_serves_strangers(
    keeper, exports, start_server, tmp_path
):
    refused = topk(
        "serve",
        exports / "scann",
        "--events",
        tmp_path,
        "--host",
        "0.0.0.0",
        "--rest-port",
        0,
        "--grpc-port",
        0,
    )
    assert refused.returncode == 2 and "TOPK_TOKEN" in refused.stderr
    assert keeper.post("recommend", {}, {"Origin": "null"}).status == 401

    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        options = [
            "--events",
            tmp_path,
            "--store",
            f"valkey://:hunter2@127.0.0.1:{unanswered.getsockname()[1]}",
        ]
        guarded = start_server(
            exports / "scann", None, options=options, env=os.environ | {"TOPK_TOKEN": "sesame"}
        )
        for headers in ({}, {"Authorization": "Bearer sesam"}, {"Authorization": "Bearer é".encode()}):
            assert [guarded.post(route, {}, headers).status for route in ("recommend", "events")] == [
                401,
                401,
            ]
        headers = {"Authorization": "Bearer sesame"}
        assert len(items(guarded.post("recommend", {"user": "ann"}, headers))) == 4
        assert guarded.post("events", {"events": [{"user": "ann", "item": "a"}]}, headers).status == 503
    assert guarded.metric("topk_store_failures_total") == 3
    guarded.process.terminate()
    assert "served as unknown" in (said := guarded.process.stderr.read()) and "hunter2" not in said


def test_similar_items_and_explanations_are_those_of_the_library(server, exports):
    model = Recommender(exports / "scann")
    assert (
        items(server.post("similar", {"item": 7, "k": 3}))
        == model.similar_items(["7"], 3).similar_id.tolist()
    )
    places = server.post("recommend", {"history": ["a", "b"], "explain": True}).content["items"]
    assert [[x["because"] for x in places]] == model.explain([["a", "b"]], [[x["item"] for x in places]])
    assert "has no filters" in server.post("recommend", {"at_most": {"genre": 2}}).content["error"]
