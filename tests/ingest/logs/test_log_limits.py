"""Each stated limit is allowed, and what passes it is refused by name."""

import gzip
import json

import numpy as np
import pyarrow as pa
import pytest

from topk_reinforce.common.errors import InputError
from topk_reinforce.ingest.tables.limits import MAX_LIST_VALUES, MAX_ROW_CHARACTERS, MAX_VALUE_BYTES

HEADER = "user_id,item_id,timestamp,note\n"
FORMS = {
    "csv": lambda item, note="": HEADER + f'u,a,1,\nu,"{item}",1,{note}\n',
    "jsonl": lambda item, note="": "".join(
        json.dumps({"user_id": "u", "item_id": each, "timestamp": 1, "note": text}) + "\n"
        for each, text in (("a", ""), (item, note))
    ),
    "parquet": lambda item: {"user_id": ["u"], "item_id": [item], "timestamp": [1]},
}
UNREWARDED = {"reward": None}


@pytest.mark.parametrize("form", FORMS)
def test_the_size_of_a_value(save, read, form):
    longest = "x" * MAX_VALUE_BYTES
    assert read(save(FORMS[form](longest)), columns=UNREWARDED)[0]["item"][-1] == longest
    with pytest.raises(InputError, match="'item_id' holds 8,193 bytes in a value, and the limit is 8,192"):
        read(save(FORMS[form](longest + "x")), columns=UNREWARDED)


@pytest.mark.parametrize("form", FORMS)
def test_the_size_of_a_list(save, read, form):
    longest = list(range(MAX_LIST_VALUES))
    assert read(save(FORMS[form](longest)), columns=UNREWARDED)[0]["item"][-1] == "9999"
    with pytest.raises(InputError, match="10,001 values in a list, and the limit is 10,000"):
        read(save(FORMS[form]([*longest, 0])), columns=UNREWARDED)


@pytest.mark.parametrize("form", ["csv", "jsonl"])
def test_the_size_of_a_row(save, read, form):
    assert read(save(FORMS[form]("b", "x" * 200_000)), columns=UNREWARDED)[0]["item"] == ["a", "b"]
    endless = gzip.compress(FORMS[form]("b", "x" * 3 * MAX_ROW_CHARACTERS).encode(), 1)
    with pytest.raises(InputError, match=r"row \d, is over 4,194,304 characters"):
        read(save(endless), columns=UNREWARDED)


def test_the_number_of_columns(save, read):
    with pytest.raises(InputError, match="10,001 columns, and the limit is 10,000"):
        read(save(HEADER.strip() + ",x" * 9_997 + "\n"))


@pytest.mark.parametrize("shape", ["text", "list", "late", "plain"])
def test_a_long_value_that_recurs_in_parquet_is_refused_before_it_is_unpacked(save, read, shape):
    rows, empty = 40, 5000 * (shape == "late")
    items = pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), ["x" * (2 << 20)])
    if shape in ("list", "late"):
        items = pa.ListArray.from_arrays([0] * empty + list(range(rows + 1)), items)
    columns = {"user_id": ["u"] * len(items), "item_id": items, "timestamp": [1] * len(items)}
    path = save(columns, compression="zstd", use_dictionary=shape != "plain")
    with pytest.raises(InputError, match=r": column 'item_id' holds 2,097,\d+ bytes in a value") as refusal:
        read(path, columns=UNREWARDED)
    assert ", row " not in str(refusal.value), "only a value that was unpacked has a row"
