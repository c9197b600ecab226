"""Small exports in the shapes of public bug reports go from `topk init` to the right counts."""

from pathlib import Path

import pytest

from topk_reinforce.common.errors import InputError

CASES = Path(__file__).parent / "cases"


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("reactions/event_stream.csv", (6, 2, 4, 2)),
        ("reactions/two_tables", (6, 2, 4, 2)),
        ("reactions/event_names.csv", (4, 2, 3, 6)),
        ("doubtful/placeholder_user.csv", (10, 5, 4, 5)),
        ("doubtful/account_as_user.csv", (3, 3, 2, 1)),
        ("doubtful/rating_beside_purchase.csv", (4, 2, 3, 1)),
        ("doubtful/impression_column.csv", (12, 3, 5, 4)),
        ("doubtful/delta_table", (4, 2, 3, 2)),
        ("doubtful/guest_orders.csv", (5, 3, 3, 8)),
        ("doubtful/log_tsv_open_quote.tsv", (6, 4, 5, 3)),
        ("shapes/page_of_records.jsonl", (5, 2, 4, 2)),
        ("shapes/nested_events.jsonl", (5, 2, 3, 9)),
        ("shapes/ga4_items.jsonl", (4, 2, 3, 1)),
        ("shapes/session_lists.jsonl", (5, 2, 4, 5)),
        ("shapes/sequence_example.tfrecord", (5, 2, 4, 2)),
        ("shapes/null_reward.csv", (5, 2, 4, 2)),
        ("shapes/typed_header.inter", (3, 2, 2, 12)),
        ("shapes/time_go.csv", (3, 2, 2, 2)),
        ("shapes/one_csv.zip", (3, 2, 2, 2)),
    ],
)
def test_counts(inspected, name, counts):
    summary = inspected(CASES / name)
    assert (summary["counts"], summary["rejected_rows"]) == (counts, 0)


@pytest.mark.parametrize(
    ("name", "asks", "first", "last"),
    [
        ("doubtful/time_yymmdd.csv", True, "2024-03-09T00:00:00", "2024-04-01T00:00:00"),
        ("doubtful/time_yymmddhh.csv", True, "2024-03-09T10:00:00", "2024-03-10T23:00:00"),
        ("doubtful/time_17_digits.csv", False, "2024-03-09T10:05:01.123000", "2024-03-10T23:00:00.123000"),
        ("doubtful/date_and_time_columns.csv", False, "2024-03-09T10:00:00", "2024-03-10T11:00:00"),
        ("doubtful/day_month_year.csv", False, "2023-04-21T00:00:00", "2024-06-15T00:00:00"),
        ("shapes/time_go.csv", False, "2024-03-09T10:00:00", "2024-03-09T11:00:00"),
    ],
)
def test_times(inspected, followed, name, asks, first, last):
    summary = (followed if asks else inspected)(CASES / name)
    assert (summary["first_time"], summary["last_time"]) == (f"{first}+00:00", f"{last}+00:00")


@pytest.mark.parametrize(
    ("name", "names", "counts"),
    [
        ("doubtful/suffix_labels.tsv", "id,user_id,time,history,impressions", (12, 3, 4, 4)),
        ("doubtful/suffix_labels.tsv", "a,user_id,timestamp,b,item_id", (12, 3, 4, 4)),
        ("shapes/double_colon.dat", "user_id,item_id,reward,timestamp", (3, 2, 2, 12)),
    ],
)
def test_a_file_without_a_header_asks_only_for_names(inspected, advised, name, names, counts):
    with pytest.raises(InputError, match="has no header") as question:
        inspected(CASES / name, "columns.item=10")
    assert [advice.partition("=")[0] for advice in advised(question.value)] == ["logs.column_names"]
    assert inspected(CASES / name, f"logs.column_names={names}")["counts"] == counts


@pytest.mark.parametrize(
    ("name", "role"), [("account_as_user", "user"), ("rating_beside_purchase", "reward")]
)
def test_advice_that_goes_by_names_does_not_pick_a_doubtful_column(inspected, name, role):
    with pytest.raises(InputError, match=rf"it may be .* or .*columns\.{role}=NAME"):
        inspected(CASES / f"doubtful/{name}.csv", init=False)


def test_a_run_asks_about_labels_where_the_settings_name_no_reward(inspected, advised):
    settings = (
        "logs.column_names=a,user_id,timestamp,b,item_id",
        "logs.list_separator=space",
        "columns.reward=null",
    )
    with pytest.raises(InputError, match="end in 0 or 1") as question:
        inspected(path := CASES / "doubtful/suffix_labels.tsv", *settings, init=False)
    assert inspected(path, *settings, *advised(question.value), init=False)["counts"] == (12, 3, 4, 4)


def test_a_day_of_the_month_is_no_time(inspected):
    with pytest.raises(InputError, match=r"year \+ month \+ day"):
        inspected(CASES / "doubtful/day_month_year.csv", "columns.timestamp=day", init=False)


def test_a_run_says_what_could_stand_in_for_guests(inspected, advised):
    rejects = inspected(path := CASES / "doubtful/guest_orders.csv", init=False)["rejects"]
    assert advised(rejects[0].rstrip(")")) == ["columns.session=invoice"]
    assert inspected(path, "columns.session=invoice", init=False)["counts"] == (5, 3, 3, 8)


@pytest.mark.parametrize(
    ("name", "settings", "key", "value"),
    [
        ("impression_column.csv", ["columns.reward=null"], "counts", (12, 3, 5, 4)),
        (
            "date_and_time_columns.csv",
            ["columns.reward=click", "columns.timestamp=date"],
            "last_time",
            "2024-03-10T11:00:00+00:00",
        ),
    ],
)
def test_settings_that_leave_a_column_unread_get_advice_that_works(
    inspected, advised, name, settings, key, value
):
    note = inspected(CASES / "doubtful" / name, *settings, init=False)["notes"][0]
    assert inspected(CASES / "doubtful" / name, *settings, *advised(note), init=False)[key] == value
