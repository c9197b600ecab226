"""Ids, rewards and propensities, from CSV and from Parquet."""

from decimal import Decimal

import pyarrow as pa
import pytest

from topk_reinforce.common.errors import InputError
from topk_reinforce.ingest.tables import parquet

HEADER = "user_id;item_id;timestamp;reward\n"


def with_rewards(*cells):
    return HEADER + "".join(f"u;a;1;{cell}\n" for cell in cells)


@pytest.mark.parametrize(
    "ids",
    [
        pa.array([7, None, 12345678]),
        pa.array([7.0, float("nan"), 12345678.0]),
        pa.array([7, None, 12345678], pa.float32()),
        pa.array(["7", None, "12345678"]).dictionary_encode(),
        pa.array([b"7", None, b"12345678"]),
        pa.array([Decimal("7.00"), None, Decimal("12345678.00")]),
    ],
    ids=lambda ids: str(ids.type),
)
def test_parquet_ids_match_their_csv_twins(save, read, ids):
    impressions, rejects = read(
        save({"user_id": ids, "item_id": ids, "timestamp": [1, 2, 3], "reward": [True] * 3})
    )
    assert impressions == read(save(HEADER + "7;7;1;1\n12345678;12345678;3;1\n"))[0]
    assert rejects == {2: "item_id is empty"}


def test_long_ids_are_exact_or_rejected(save, read):
    log = {"user_id": pa.array([2**64 - 1] * 2, pa.uint64()), "item_id": [1.0, 2.0**60], "timestamp": [1, 2]}
    impressions, rejects = read(save(log), columns={"reward": None})
    assert (impressions["user"], impressions["reward"]) == (["18446744073709551615"], [1])
    assert "too large to be an exact id" in rejects[2]


@pytest.mark.parametrize(("cell", "reason"), [("\\N", "stands for no item"), ("1,23457E+15", "was rounded")])
def test_what_is_no_longer_an_id_is_rejected(save, read, cell, reason):
    assert reason in read(save(HEADER + f"u;{cell};1;1\n"))[1][2]


def test_escaped_ids_stay_as_they_are_with_a_warning(save, read, caplog):
    assert read(save(HEADER + 'u;="007";1;1\n'))[0]["item"] == ['="007"']
    assert "look escaped" in caplog.text


def test_ids_saved_as_floats_stay_text_with_a_warning(save, read, caplog):
    assert read(save(HEADER + "u;7.0;1;1\n"))[0]["item"] == ["7.0"]
    assert "look saved as floats" in caplog.text


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["TRUE", "false", "Yes", "n", "", "+2", "1e-2"], [1, 0, 1, 0, 0, 2, 0.01]),
        (["0,5", "1.234", "1.234,5", "1 000", "−1,250"], [0.5, 1234, 1234.5, 1000, -1.25]),
        (["0.5", "1.234", "1,234.5", "1,234"], [0.5, 1.234, 1234.5, 1234]),
    ],
)
def test_reward_spellings(save, read, cells, expected):
    impressions, rejects = read(save(with_rewards(*cells)))
    assert (impressions["reward"], rejects) == (expected, {})


@pytest.mark.parametrize("cell", ["nan", "inf", "1e39", "1e999", "NA", "purchase", "0,5", "0x10", "5%"])
def test_bad_rewards_are_rejected(save, read, cell):
    impressions, rejects = read(save(with_rewards("0.25", "0.75", cell)))
    assert impressions["reward"] == [0.25, 0.75]
    assert cell in rejects[4]


@pytest.mark.parametrize(("cell", "point", "comma"), [("2,500", 2500, 2.5), ("2.500", 2.5, 2500)])
def test_a_doubtful_mark_needs_the_setting(save, read, cell, point, comma):
    path = save(with_rewards(1, cell))
    with pytest.raises(InputError, match=r"logs\.decimal=comma"):
        read(path)
    assert read(path, decimal="point")[0]["reward"] == [1, point]
    assert read(path, decimal="comma")[0]["reward"] == [1, comma]


@pytest.mark.parametrize(
    ("reward", "expected"),
    [
        ({"click": 1, "like": 0.5}, 4),
        ("click + 0.5*like", 4),
        ("-click + like*1e-1 - 2 * watch-time", -17.6),
        ("click-2*like", -6),
        ("click+like", 16),  # the column of that name
        (2024, 32),
        (None, 1),
    ],
)
def test_weighted_rewards(save, read, reward, expected):
    path = save("user_id,item_id,timestamp,click,like,watch-time,click+like,2024\nu,a,1,2,4,8,16,32\n")
    assert read(path, columns={"reward": reward})[0]["reward"] == [pytest.approx(expected)]


def test_optional_columns(save, read):
    rows = "u,a,1,1,r,0.25,tv,\nu,a,1,1,,,,x\nu,a,1,1,r,0,tv,x\nu,a,1,1,r,1.5,tv,x\n"
    path = save("user_id,item_id,timestamp,reward,page,p,device,7\n" + rows)
    impressions, rejects = read(
        path, columns={"request": "page", "propensity": "p", "context": ["device", 7]}
    )
    assert [impressions[name] for name in ("request", "propensity", "context_0", "context_1")] == [
        ["r", ""],
        [0.25, 0],
        ["tv", ""],
        ["", "x"],
    ]
    assert list(rejects) == [4, 5]


def test_without_users_each_row_or_request_is_one(save, read, monkeypatch):
    monkeypatch.setattr(parquet, "PART_ROWS", 2)
    log = {"item_id": [5] * 4, "timestamp": [1] * 4, "reward": [1] * 4, "page": ["p", "p", None, None]}
    twins = (
        save(log, "a.parquet", row_group_size=1),
        save("item_id,timestamp,reward,page\n\n" + "5,1,1,p\n" * 2 + "5,1,1,\n" * 2),
    )
    for request, users in ((None, 4), ("page", 3)):
        one, other = (read(path, columns={"user": None, "request": request})[0] for path in twins)
        assert one == other
        assert len(set(one["user"])) == users


EVENTS = {"reward_values": {"view": 0, "Cart": 1, "purchase": 4}}


def test_events_read_like_their_values(save, read):
    named = read(save(with_rewards("view", "cart", " PURCHASE", "")), columns=EVENTS)
    assert named == read(save(with_rewards(0, 1, 4, 0)))


@pytest.mark.parametrize("cell", ["refund", "1"])
def test_an_event_without_a_value_is_rejected(save, read, cell):
    impressions, rejects = read(save(with_rewards("cart", cell)), columns=EVENTS)
    assert impressions["reward"] == [1]
    assert f"{cell!r} has no value in columns.reward_values" in rejects[3]


def test_events_may_be_numbered(save, read):
    path = save({"user_id": ["u"] * 2, "item_id": ["a"] * 2, "timestamp": [1, 2], "reward": [1, 2]})
    assert read(path, columns={"reward_values": {1: 0, 2: 5}})[0]["reward"] == [0, 5]


def test_events_add_to_amounts(save, read):
    path = save("user_id,item_id,timestamp,event,price\nu,a,1,purchase,30\nu,a,2,cart,\n")
    assert read(path, columns={**EVENTS, "reward": "event + 0.1*price"})[0]["reward"] == [7, 1]


def test_a_column_of_events_asks_for_their_values(save, read):
    with pytest.raises(InputError, match=r'columns\.reward_values=\{"view": 1, "cart": 1\}'):
        read(save(with_rewards(*["view", "cart"] * 5)))
