"""Guesses are checked against the data, and ordinary logs that only look suspicious are left alone."""

import numpy as np
import pandas as pd
import pytest

from topk_reinforce.common.errors import InputError
from topk_reinforce.ingest.tables import files

ROWS = 400
_random, _pages = np.random.default_rng(0), np.arange(ROWS) // 4
LOG = pd.DataFrame(
    {
        "session_id": _pages,
        "user_id": _random.integers(1, 31, ROWS // 4)[_pages].astype(str),
        "item_id": _random.integers(20, size=ROWS),
        "timestamp": 1_710_000_000 + 4001 * _pages,
        "click": _random.integers(2, size=ROWS),
    }
)
COUNTS = (ROWS, LOG.user_id.nunique(), 20, LOG.click.sum())
IS_ANONYMOUS = _pages % 5 < 2
SIGNED_IN = LOG.user_id[~IS_ANONYMOUS].nunique()
STARS = 3 + LOG.item_id / 10
MOMENTS = pd.to_datetime(LOG.timestamp, unit="s")


@pytest.fixture
def csv(save):
    def write(*without, **columns):
        return save(LOG.assign(**columns).drop(columns=list(without)).to_csv(index=False))

    return write


@pytest.mark.parametrize("placeholder", ["NULL", "\\N", "(not set)", "00000000-0000-0000-0000-000000000000"])
def test_anonymous_rows_belong_to_their_sessions(csv, read, caplog, placeholder):
    users = LOG.user_id.mask(IS_ANONYMOUS, placeholder)
    found = pd.Series(read(csv(user_id=users), columns={"reward": "click"})[0]["user"])
    assert found.equals(users.mask(IS_ANONYMOUS, "session:" + LOG.session_id.astype(str)))
    assert f"user is {placeholder!r} are anonymous" in caplog.text
    alone = read(csv("session_id", user_id=users), columns={"reward": "click"})[0]["user"]
    assert len(set(alone)) == SIGNED_IN + IS_ANONYMOUS.sum()


@pytest.mark.parametrize("placeholder", ["0", "-1", "Anonymous"])
def test_a_run_asks_whether_a_busy_id_is_anybody(csv, inspected, advised, placeholder):
    path = csv(user_id=LOG.user_id.mask(IS_ANONYMOUS, placeholder))
    with pytest.raises(InputError, match="far more often") as question:
        inspected(path, "columns.reward=click", init=False)
    users = [
        inspected(path, "columns.reward=click", each, init=False)["users"] for each in advised(question.value)
    ]
    assert users == [SIGNED_IN + 40, SIGNED_IN + 1]


@pytest.mark.parametrize(
    "users",
    [
        LOG.user_id.replace("7", "0"),
        LOG.user_id.replace("7", "guest"),
        LOG.user_id.replace({"7": "null", "8": "NA"}),
        (np.random.default_rng(1).zipf(1.5, ROWS // 4) - 1)[_pages].astype(str),
    ],
    ids=["0", "guest", "null", "0 is the most active"],
)
@pytest.mark.parametrize("without", [[], ["session_id"]])
def test_a_real_user_may_be_spelt_like_a_placeholder(csv, read, users, without):
    assert read(csv(*without, user_id=users), columns={"reward": "click"})[0]["user"] == list(users)


def test_user_0_may_have_session_0(csv, read):
    users = (_pages % 8).astype(str)
    path = csv(user_id=users, session_id=_pages % 16, timestamp=LOG.timestamp + range(ROWS))
    assert read(path, columns={"reward": "click"})[0]["user"] == list(users)


def test_0_may_stand_for_no_user_and_no_session(csv, followed):
    path = csv(user_id=LOG.user_id.mask(IS_ANONYMOUS, "0"), session_id=LOG.session_id.mask(IS_ANONYMOUS, 0))
    assert followed(path)["users"] == SIGNED_IN + IS_ANONYMOUS.sum()


def test_a_file_that_is_sorted_by_user_does_not_make_the_first_a_crowd(csv, read, monkeypatch):
    monkeypatch.setattr(files, "BLOCK_CHARACTERS", 1100)
    users = (np.arange(ROWS) // 50).astype(str)
    assert read(csv(user_id=users), columns={"reward": "click"})[0]["user"] == list(users)


def test_init_finds_a_placeholder_at_the_end_and_can_be_overruled(
    csv, inspected, advised, monkeypatch, caplog
):
    monkeypatch.setattr(files, "BLOCK_CHARACTERS", 3000)
    users = LOG.user_id.mask(_pages >= 70, "-1")
    assert inspected(path := csv(user_id=users))["users"] == users.nunique() - 1 + 30
    assert inspected(path, advised(caplog.text)[0])["users"] == users.nunique()


def test_a_crowd_under_any_spelling_is_pointed_out(csv, inspected, advised):
    [note] = inspected(path := csv(user_id=LOG.user_id.mask(_pages < 80, "a99f214a")))["notes"]
    assert inspected(path, *advised(note))["users"] == 80 + LOG.user_id[_pages >= 80].nunique()


def test_an_empty_user_is_rejected_unless_a_session_is_named(csv, inspected):
    path = csv(user_id=LOG.user_id.mask(IS_ANONYMOUS, ""))
    summary = inspected(path, "columns.reward=click", init=False)
    assert (
        summary["rejected_rows"] == IS_ANONYMOUS.sum()
        and "columns.session=session_id" in summary["rejects"][0]
    )
    assert inspected(path)["users"] == SIGNED_IN + 40


def test_anonymous_clicks_find_their_own_sessions(save, inspected, tmp_path):
    header = "user_id,session_id,item_id,timestamp\n"
    save(header + "NULL,s,a,1710000000\nNULL,t,a,1710000001\n7,u,a,1710000002\n", "logs/shown.csv")
    save(header + "NULL,s,a,1710000005\nNULL,t,a,1710000006\n", "logs/clicks.csv")
    assert inspected(tmp_path / "logs")["counts"] == (3, 3, 1, 2)


def test_a_placeholder_is_no_item_and_no_page(csv, read):
    path = csv(item_id=LOG.item_id.mask(_pages == 0, "(not set)"), page=np.where(_pages == 1, "NULL", "p"))
    impressions, rejects = read(path, columns={"reward": "click", "request": "page"})
    assert list(rejects) == [2, 3, 4, 5] and "stands for no item" in rejects[2]
    assert impressions["request"][:5] == ["", "", "", "", "p"]


@pytest.mark.parametrize("null", ["NULL", "\\N", "None", "NA"])
def test_a_missing_reward_is_0(csv, inspected, null):
    assert inspected(csv(click=LOG.click.map({0: null, 1: "1"})))["counts"] == COUNTS


@pytest.mark.parametrize(
    ("without", "columns"),
    [
        (["user_id"], {"account_id": "shop", "visitor_id": LOG.user_id}),
        (["user_id"], {"account_id": LOG.user_id}),
        (["user_id"], {"customer_id": LOG.user_id, "device_id": LOG.user_id + LOG.click.astype(str)}),
        ([], {"user_id": "", "customer_id": LOG.user_id}),
        (["click"], {"stars": STARS.round(), "purchased": LOG.click}),
        (["click"], {"rating": STARS, "event": LOG.click.map({0: "skip", 1: "click"})}),
        (["click"], {"clicks": LOG.item_id * 31, "liked": LOG.click}),
    ],
    ids=lambda value: "+".join(value),
)
def test_the_data_decides(csv, inspected, without, columns):
    assert inspected(csv(*without, **columns))["counts"] == COUNTS


@pytest.mark.parametrize(
    ("without", "columns"),
    [
        (["user_id"], {"account_id": LOG.user_id.str.len(), "distinct_id": LOG.user_id}),
        (["user_id"], {"account_id": LOG.user_id.str.len(), "shopper_ref": LOG.user_id}),
        (["click"], {"rating": _pages % 5 + 1, "purchased": LOG.click}),
        ([], {"item_id": range(ROWS), "sku": LOG.item_id}),
    ],
    ids=lambda value: "+".join(value),
)
def test_where_two_fit_it_asks(csv, followed, without, columns):
    assert followed(csv(*without, **columns))["counts"] == COUNTS


@pytest.mark.parametrize("pattern", ["%y%m%d%H%M", "%y%m%d%H%M%S", "%d%m%Y", "%m%d%Y%H%M%S"])
def test_compact_dates_are_asked_about(csv, followed, pattern):
    moments = MOMENTS - pd.Timedelta(days=8)  # to start on the 1st, whose zero a number loses
    summary = followed(csv(timestamp=moments.dt.strftime(pattern).astype(int)))
    assert (summary["first_time"][:10], summary["last_time"][:10]) == ("2024-03-01", "2024-03-06")


@pytest.mark.parametrize(
    "times",
    [LOG.timestamp // 86_400, LOG.timestamp * 10**7 + 621_355_968 * 10**9, LOG.timestamp * 10],
    ids=["days", ".NET ticks", "tenths"],
)
def test_unlikely_times_are_asked_about(csv, inspected, times):
    with pytest.raises(InputError, match=r"logs\.time_format"):
        inspected(csv(timestamp=times))


def test_times_that_count_from_the_start_are_not(csv, inspected):
    summary = inspected(csv(timestamp=LOG.timestamp - LOG.timestamp[0]))
    assert (summary["first_time"][:4], summary["notes"]) == ("1970", [])


@pytest.mark.parametrize(
    "columns",
    [
        {"date": MOMENTS.dt.strftime("%Y%m%d"), "time": MOMENTS.dt.strftime("%H%M%S").astype(int)},
        {"Time": MOMENTS.dt.strftime("%I:%M:%S %p"), "Date": MOMENTS.dt.strftime("%m/%d/%Y")},
        {"Datum": MOMENTS.dt.strftime("%d.%m.%Y"), "Uhrzeit": MOMENTS.dt.strftime("%H:%M:%S")},
    ],
    ids="+".join,
)
def test_a_date_and_a_time_of_day_make_one_time(csv, inspected, columns):
    summary = inspected(csv("timestamp", **columns), "logs.timezone=Etc/GMT+1")
    assert pd.Timestamp(summary["last_time"]).timestamp() == LOG.timestamp.max() + 3600


def test_a_duration_is_no_time_of_day(csv, inspected):
    summary = inspected(csv("timestamp", date=MOMENTS.dt.date, time=_pages * 7))
    assert summary["last_time"] == "2024-03-14T00:00:00+00:00"
