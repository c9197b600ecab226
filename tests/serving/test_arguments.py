"""An id or a context means the same in an argument as in a log."""

import datetime
import enum
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

from topk_reinforce import Event, InputError
from topk_reinforce.common.ids import DAMAGED, id_text
from topk_reinforce.ingest.frames import to_arrow
from topk_reinforce.ingest.tables.cells import tidy
from topk_reinforce.ingest.values.ids import parse_ids
from topk_reinforce.serving.arguments import Options, histories_of, ids_of, terms_of

YEARS = {"min_value": datetime.datetime(1970, 1, 1), "max_value": datetime.datetime(2030, 1, 1)}
Tab = enum.Enum("Tab", {"HOME": "home"}, type=str)


def in_a_log(column):
    return parse_ids(tidy(to_arrow(column)))


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (st.text(), pa.string()),
        (st.text().map(str.encode), pa.binary()),
        (st.booleans(), pa.bool_()),
        (st.integers(-(2**63), 2**63 - 1), pa.int64()),
        (st.floats() | st.floats(-1e12, 1e12) | st.integers(-(2**54), 2**54).map(float), pa.float64()),
        (st.floats(width=32).map(np.float32) | st.integers(0, 2**25).map(np.float32), pa.float32()),
        (st.decimals(-1000, 1000, places=1), pa.decimal128(10, 1)),
        (st.dates(), pa.date32()),
        (st.times(), pa.time64("us")),
        (st.datetimes(**YEARS), pa.timestamp("us")),
        (st.datetimes(**YEARS).map(lambda time: pd.Timestamp(np.datetime64(time, "ns"))), pa.timestamp("ns")),
        (
            st.datetimes(**YEARS).map(lambda time: pd.Timestamp(np.datetime64(time, "ns"), tz="UTC")),
            pa.timestamp("ns", "UTC"),
        ),
        (st.timedeltas(datetime.timedelta(0), datetime.timedelta(9)), pa.duration("us")),
    ],
    ids=lambda each: str(each) if isinstance(each, pa.DataType) else "",
)
@given(data=st.data())
def test_a_value_has_the_text_that_it_has_in_a_column(values, kind, data):
    given = data.draw(st.lists(values | st.none(), min_size=1))
    texts, damaged = parse_ids(tidy(pa.array(given, kind)))
    for value, text, is_damaged in zip(given, texts.to_pylist(), damaged, strict=True):
        is_inexact = is_damaged and pa.types.is_floating(kind)
        assert id_text(value).endswith(DAMAGED) if is_inexact else id_text(value) == text


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([True, None], dtype="boolean"),
        pd.Series([2**62 + 1, None], dtype="Int64"),
        pd.Series([2**62 + 1, None], dtype="Int64").astype("category"),
        pd.Series([0.1, 7], dtype="float32"),
        pd.Series([" a ", 7.0, None, np.nan, pd.NA, pd.NaT, True, np.int8(3), b"x", uuid.UUID(int=1), 2**70]),
        pd.Series(pd.to_datetime(["2026-03-01 12:00", None])).dt.tz_localize("Europe/Paris"),
        pd.Series(pd.to_timedelta(["90s", None])),
        pd.Series([Tab.HOME]),
    ],
    ids=lambda column: str(column.dtype),
)
def test_a_column_of_a_frame_means_the_same_as_an_argument(column):
    assert ids_of(column, "exclude") == in_a_log(column)[0].to_pylist()


FORMS = {
    "floats": lambda ids: [float(each) for each in ids],
    "padded text": lambda ids: tuple(f" {each}\n" for each in ids),
    "bytes": lambda ids: np.array(ids).astype("S"),
    "decimals": lambda ids: (Decimal(f"{each}.00") for each in ids),
    "numpy": lambda ids: np.array(ids, np.float32),
    "masked": lambda ids: np.ma.masked_equal([*ids, 0], 0),
    "series": lambda ids: pd.Series([*ids, None], ["columns", "numpy", "as_py"]),
    "index": pd.Index,
    "categorical": pd.Categorical,
    "arrow": lambda ids: pa.array([None, *ids]).dictionary_encode(),
    "chunks": lambda ids: pa.chunked_array([[each] for each in ids]),
    "arrow scalars": lambda ids: list(pa.array(ids)),
    "polars": lambda ids: pl.Series([*ids, None], dtype=pl.Float32),
    "tensor": tf.constant,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_ids_come_in_any_list(form):
    options = Options.of(exclude=form([100, 104]), include=form([100, 104]))
    assert options.exclude == options.include == ["100", "104"]
    assert histories_of([form([100, 104])]) == [[Event("100", context=None), Event("104", context=None)]]
    assert [term for term in terms_of({"shop": form([100, 104])}) if term != "shop="] == [
        "shop=100",
        "shop=104",
    ]


@pytest.mark.parametrize(
    "histories",
    [
        pd.Series([[1, 2], [3], np.nan], index=[2, 0, 1]),
        pl.Series([[1, 2], [3], None]),
        pa.array([[1.0, 2.0], [3.0], []]),
        np.array([[1, 2], [3, np.nan], [np.nan, np.nan]]),
        {"ann": [1, 2], "bob": [3], "cy": None}.values(),
    ],
    ids=lambda histories: type(histories).__module__,
)
def test_histories_keep_their_order(histories):
    assert [[event.item for event in events] for events in histories_of(histories)] == [["1", "2"], ["3"], []]


def test_contexts_and_events_take_the_cells_of_a_frame():
    row = pd.Series({"hour": 7.0, "weekend": np.True_, "tab": None, 3: " x"})
    context = {"hour": "7", "weekend": "true", "tab": "", "3": "x"}
    assert Options.of(context=row).context == context
    events = [
        Event(np.float64(7), pd.Timestamp("1970-01-01 00:00:02"), row, pd.Timedelta("90s")),
        Event(8, np.datetime64(3, "s"), None, np.True_),
        Event(9, np.nan, None, Decimal(-1)),
        Event(pd.NA),
    ]
    assert histories_of([events]) == [[("7", 2000, context, 90), ("8", 3000, {}, 1), ("9", 0, {}, -1)]]
    assert terms_of([" shop = north"]) == ["shop=north"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Options.of(exclude=[2.0**53]), "too large to be an exact id"),
        (lambda: Options.of(exclude=pd.Series([2**24 + 1], dtype="float32")), "too large to be an exact id"),
        (lambda: Options.of(exclude="100"), "exclude is a bare '100'"),
        (lambda: Options.of(include=100), "include is a bare 100"),
        (lambda: Options.of(exclude=[[100]]), "must be a single one"),
        (lambda: Options.of(exclude=pd.DataFrame({"item_id": [1]})), "one of its columns"),
        (lambda: Options.of(include=pl.DataFrame({"item_id": [1]})), "one of its columns"),
        (lambda: Options.of(context=["home"]), "must be a mapping"),
        (lambda: Options.of(context={"tab": ["home"]}), "must be a single one"),
        (lambda: Options.of(k=2.5), "k must be a whole number from 1"),
        (lambda: Options.of(k="3"), "k must be a whole number from 1"),
        (lambda: Options.of(seed=-1), "seed must .* not be negative"),
        (lambda: histories_of([100, 104]), "each history is a bare 100"),
        (lambda: histories_of([Event("a")]), "list of lists"),
        (lambda: histories_of({"ann": [1]}), r"\.values\(\)"),
        (lambda: histories_of([[Event("a", "noon")]]), "time_ms must be a whole number"),
        (lambda: histories_of([[Event("a", reward="much")]]), "finite number"),
    ],
)
def test_what_cannot_be_understood_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
