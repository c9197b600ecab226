"""Every spelling of a time gives the same instant, and doubt is an error."""

import time
from datetime import date, datetime, timedelta, timezone

import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from topk_reinforce.common.errors import InputError
from topk_reinforce.ingest.tables import files, parquet

SECOND = 10**6
MIDNIGHT = 1_710_374_400 * SECOND  # 2024-03-14
MOMENT = MIDNIGHT + (15 * 3600 + 9 * 60 + 26) * SECOND


@pytest.fixture
def times(save, read):
    """Reads a list as a CSV column and an Arrow array as a Parquet column; None marks a reject."""

    def run(cells, **options):
        if isinstance(cells, list):
            path, first = save("item_id,timestamp\n" + "".join(f'a,"{cell}"\n' for cell in cells)), 2
        else:
            path, first = (
                save({"item_id": ["a"] * len(cells), "timestamp": cells}, version="2.6", row_group_size=2),
                1,
            )
        impressions, rejects = read(path, columns={"user": None, "reward": None}, **options)
        used = iter(impressions["time"])
        return [None if first + row in rejects else next(used) for row in range(len(cells))]

    return run


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("1710428966", MOMENT),
        ("1710428966.25", MOMENT + 250_000),
        ("1710428966,25", MOMENT + 250_000),
        ("1.710428966e9", MOMENT),
        ("1710428966123", MOMENT + 123_000),
        ("1710428966123.0", MOMENT + 123_000),
        ("1710428966123456", MOMENT + 123_456),
        ("1710428966123456999", MOMENT + 123_456),
        ("2024-03-14T15:09:26Z", MOMENT),
        ("2024-03-14 15:09:26", MOMENT),
        ("2024-03-14 15:09:26.123456789 UTC", MOMENT + 123_456),
        ("2024-03-14T20:39:26+05:30", MOMENT),
        ("2024-03-14 07:09:26 -0800", MOMENT),
        ("2024-03-14 18:09:26.5 +0300 +03 m=+0.001", MOMENT + 500_000),
        ("2024-03-14T16:09:26+01:00[Europe/Paris]", MOMENT),
        ("Thu Mar 14 2024 16:09:26 GMT+0100 (Central European Standard Time)", MOMENT),
        ("20240314150926123456", MOMENT + 123_456),
        ("2024-03-14", MIDNIGHT),
        ("20240314", MIDNIGHT),
        ("20240314150926", MOMENT),
        ("2024/3/14 15:09:26", MOMENT),
        ("14.03.2024 15:09:26", MOMENT),
        ("3/14/24 3:09:26 PM", MOMENT),
        ("3/14/2024 12:00 AM", MIDNIGHT),
        ("14-Mar-2024", MIDNIGHT),
        ("March 14th, 2024", MIDNIGHT),
        ("Thu, 14 Mar 2024 15:09:26 GMT", MOMENT),
        ("Thu Mar 14 15:09:26 2024", MOMENT),
        ("14/Mar/2024:16:09:26 +0100", MOMENT),
    ],
)
def test_spellings_read_the_same_beside_a_bad_cell(times, cell, expected):
    assert times([cell]) == [expected]
    assert times([cell, "soon", cell, "", cell]) == [expected, None, expected, None, expected]


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        (pa.scalar(MOMENT * 1000, pa.timestamp("ns")), MOMENT),
        (pa.scalar(MOMENT // 1000, pa.timestamp("ms", "Asia/Tokyo")), MOMENT),
        (pa.scalar(date(2024, 3, 14)), MIDNIGHT),
        (pa.scalar(MOMENT // 1000), MOMENT),
        (pa.scalar(MOMENT / SECOND + 0.5), MOMENT + 500_000),
        (pa.scalar(20240314, pa.int32()), MIDNIGHT),
        (pa.scalar("2024-03-14T15:09:26Z", pa.large_string()), MOMENT),
    ],
    ids=lambda value: str(getattr(value, "type", "")),
)
def test_parquet_types(times, cell, expected):
    assert times(pa.concat_arrays([pa.repeat(cell, 1), pa.nulls(1, cell.type)])) == [expected, None]


@pytest.mark.parametrize(
    "cell",
    ["2024-02-30", "2024-13-01", "2024-03-14 25:00", "2024-03-14 10:00 EST", "0001-01-01", "9999-12-31"],
)
def test_impossible_dates_are_rejected(times, cell):
    assert times(["2024-03-14", cell]) == [MIDNIGHT, None]


def test_small_integers_are_seconds_unless_told(times):
    assert times([0, 1, 2]) == [0, SECOND, 2 * SECOND]
    assert times([0, 1, 2], time_format="ms") == [0, 1000, 2000]


def test_placeholders_among_calendar_times_are_rejected(times):
    assert times([MOMENT // SECOND] * 2 + [0, -1]) == [MOMENT, MOMENT, None, None]
    assert times([1710428966, 1710428966, 17104]) == [MOMENT, MOMENT, None]


def test_a_time_that_a_spreadsheet_rounded_is_rejected(times):
    assert times(["1710428966000", "1.71043E+12"]) == [MOMENT, None]


def test_one_unit_holds_for_every_part(times, monkeypatch):
    monkeypatch.setattr(parquet, "PART_ROWS", 2)
    cells = pa.array([MOMENT // 1000] * 2 + [MOMENT // SECOND] * 2)
    assert times(cells) == [MOMENT, MOMENT, None, None]


@pytest.mark.parametrize("as_column", [list, pa.array])
def test_the_last_row_can_decide_the_day_order(times, monkeypatch, as_column):
    monkeypatch.setattr(files, "BLOCK_CHARACTERS", 20)
    monkeypatch.setattr(parquet, "PART_ROWS", 2)
    fourth = MIDNIGHT - 10 * 86_400 * SECOND
    assert times(as_column(["04/03/2024"] * 5 + ["14/03/2024"])) == [fourth] * 5 + [MIDNIGHT]
    assert times(as_column(["03/04/2024"] * 5 + ["03/14/2024"])) == [fourth] * 5 + [MIDNIGHT]


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["01/02/2024", "03/02/2024"], {}, "logs.day_first=true"),
        (["14/03/2024", "03/14/2024"], {}, "mixes day-first"),
        (["24-03-14", "24-03-15"], {}, "may start with the year"),
        (["45365.5"], {}, "logs.time_format=excel"),
        (["19790", "19791"], {}, "logs.time_format=s"),
    ],
)
def test_doubt_names_the_setting(times, cells, options, message):
    with pytest.raises(InputError, match=message):
        times(cells, **options)


def test_a_short_year_comes_last_where_that_keeps_the_dates_together(times):
    assert times(["14/03/24", "15/03/24"]) == [MIDNIGHT, MIDNIGHT + 86_400 * SECOND]


def test_settings_settle_doubt(times):
    assert times(["02/01/1970"], day_first=True) == [86_400 * SECOND]
    assert times(["45365.5"], time_format="excel") == [MIDNIGHT + 12 * 3600 * SECOND]
    assert times(["15h09m26 14|03|24", "x"], time_format="%Hh%Mm%S %d|%m|%y") == [MOMENT, None]


def test_the_machines_zone_plays_no_part(times, monkeypatch):
    try:
        with monkeypatch.context() as patch:
            patch.setenv("TZ", "JST-9")
            time.tzset()
            assert times(["2024-03-14 15:09:26", "14 Mar 2024 3:09:26 PM"]) == [MOMENT, MOMENT]
            assert times(["14|03|24"], time_format="%d|%m|%y") == [MIDNIGHT]
    finally:
        time.tzset()


def test_the_zone_applies_only_to_times_without_one(times):
    local = ["2024-03-14 16:09:26", "2024-03-14 15:09:26Z"]
    assert times(local, timezone="Europe/Paris") == [MOMENT, MOMENT]
    assert times(local[:1], timezone="Europe/Paris") == [MOMENT]
    assert times(["1710428966"], timezone="Europe/Paris") == [MOMENT]
    assert times(pa.array([datetime(2024, 3, 14, 16, 9, 26), None]), timezone="Europe/Paris") == [
        MOMENT,
        None,
    ]


@settings(max_examples=40, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    seconds=st.lists(st.integers(200_000_000, 3_000_000_000), max_size=5),
    pattern=st.sampled_from(
        ["%d/%m/%Y %H:%M:%S%z", "%m-%d-%y %H:%M:%S %z", "%Y.%m.%d %H:%M:%S%z", 1, 10**3, 10**9]
    ),
    quarter_hours=st.integers(-48, 56),
)
def test_any_instant_survives_any_format(times, seconds, pattern, quarter_hours):
    seconds = [*seconds, MOMENT // SECOND]  # whose day shows the order
    zone = timezone(timedelta(minutes=15 * quarter_hours))
    cells = [
        second * pattern
        if isinstance(pattern, int)
        else datetime.fromtimestamp(second, zone).strftime(pattern)
        for second in seconds
    ]
    assert times(cells) == [second * SECOND for second in seconds]
