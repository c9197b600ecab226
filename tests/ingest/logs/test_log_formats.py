"""JSON Lines, TFRecord, nested Parquet and partitioned folders read like their twin in CSV."""

import gzip
import json
import struct
import subprocess
import sys

import pytest
from tfrecords import checked, tfrecord

from topk_reinforce.common.errors import InputError
from topk_reinforce.ingest.tables import files
from topk_reinforce.ingest.tables import tfrecord as framing

NAMES = ("user_id", "item_id", "timestamp", "reward")
ROWS = [("007", 2**63 - 1, 1710428966, 1.5), ("語", 7, 1710428967, 0.0), ("7", -3, 1710428968, -2.0)]
RECORDS = [dict(zip(NAMES, row, strict=True)) for row in ROWS]
CLEAN = "".join(",".join(map(str, row)) + "\n" for row in [NAMES, *ROWS])
NESTED = [
    {"user": {"id": user, "age": 30}, "item_id": item, "timestamp": time, "at": {"end": {"reward": reward}}}
    for user, item, time, reward in ROWS
]


def lines(records, **options):
    return "".join(json.dumps(record, **options) + "\n" for record in records)


def changed(index, **values):
    """The records, with None for a key that one of them lacks."""
    record = {name: value for name, value in {**RECORDS[index], **values}.items() if value is not None}
    return [*RECORDS[:index], record, *RECORDS[index + 1 :]]


RECORD_FORMS = {
    "plain": RECORDS,
    "keys in another order": [RECORDS[0], *(dict(reversed(record.items())) for record in RECORDS[1:])],
    "no key for no reward": changed(1, reward=None),
    "a key that changes its case": changed(2, reward=None, Reward=-2.0),
    "types that change": changed(2, user_id=7, item_id="-3", timestamp="1710428968", reward=-2),
    "all text": [{name: str(value) for name, value in record.items()} for record in RECORDS],
}
FORMS = {
    **{f"jsonl, {name}": lines(records) for name, records in RECORD_FORMS.items()},
    **{f"tfrecord, {name}": tfrecord(records) for name, records in RECORD_FORMS.items()},
    "jsonl, gzip": gzip.compress(lines(RECORDS).encode()),
    "jsonl, utf-16 and crlf": lines(RECORDS, ensure_ascii=False).replace("\n", "\r\n").encode("utf-16"),
    "jsonl, marks and blank lines": "\n".join("\ufeff" + lines([record]) for record in RECORDS),
    "jsonl, no last line end": lines(RECORDS).rstrip(),
    "jsonl, NaN for no reward": lines(changed(1, reward=float("nan"))),
    "tfrecord, gzip": gzip.compress(tfrecord(RECORDS)),
    "parquet": dict(zip(NAMES, zip(*ROWS, strict=True), strict=True)),
}


@pytest.fixture
def twin(save, read):
    return read(save(CLEAN, "clean.csv"))


@pytest.mark.parametrize("form", FORMS)
def test_reads_like_the_clean_twin(save, read, twin, form):
    assert twin[0]["item"] == ["9223372036854775807", "7", "-3"]
    assert read(save(FORMS[form])) == twin


@pytest.mark.parametrize("write", [lines, tfrecord])
def test_blocks_may_end_anywhere(save, read, monkeypatch, write):
    path = save(write([*RECORDS * 3, {**RECORDS[0], "item_id": ""}]))
    whole = read(path)
    monkeypatch.setattr(files, "BLOCK_CHARACTERS", 130)
    monkeypatch.setattr(framing, "BLOCK_BYTES", 130)
    assert read(path) == whole
    assert (len(whole[0]["item"]), whole[1]) == (9, {10: "item_id is empty"})


@pytest.mark.parametrize(
    "content", [lines(NESTED), {name: [record[name] for record in NESTED] for name in NESTED[0]}], ids=type
)
def test_nested_fields_are_named_with_dots(save, read, twin, content):
    assert read(save(content), columns={"user": "user.id", "reward": "at.end.reward"}) == twin


def test_a_value_in_place_of_a_record_is_not_a_missing_reward(save, read):
    path = save(lines({**RECORDS[0], "at": at} for at in ({"reward": 2}, None, 5)))
    impressions, rejects = read(path, columns={"reward": "at.reward"})
    assert (impressions["reward"], list(rejects)) == ([2, 0], [3])


def test_json_integers_are_exact_at_any_length(save, read):
    ids = [2**64 - 1, 10**30 + 1, 7]
    impressions, _ = read(save(lines({**RECORDS[0], "item_id": item} for item in ids)))
    assert impressions["item"] == list(map(str, ids))


def test_bad_json_lines_are_rejected_by_number(save, read, twin):
    nested = lines([{**RECORDS[0], "item_id": {"id": 1}}])
    impressions, rejects = read(
        save(lines(RECORDS[:1]) + '{"user_id": \n\n7\n' + nested + lines(RECORDS[1:]))
    )
    assert impressions == twin[0]
    assert list(rejects) == [2, 4, 5]
    assert "not a JSON object" in rejects[2] and "is nested" in rejects[5]


def test_bad_examples_are_rejected_by_number(save, read, twin):
    impressions, rejects = read(save(tfrecord([*RECORDS, b"\xff\xff", {**RECORDS[0], "user_id": b"\xe9"}])))
    assert impressions == twin[0]
    assert "not a tf.Example" in rejects[4] and "logs.encoding" in rejects[5]


@pytest.mark.parametrize("options", [{}, {"encoding": "cp1252"}])
def test_what_a_32_bit_float_has_rounded_is_not_used(save, read, options):
    with pytest.raises(InputError, match="32-bit floats"):
        read(save(tfrecord([{**RECORDS[0], "timestamp": 1710428966.0}])), **options)
    impressions, rejects = read(
        save(tfrecord({**RECORDS[0], "item_id": item} for item in (7.0, 123456789.0))), **options
    )
    assert (impressions["item"], list(rejects)) == (["7"], [2])


def test_a_page_is_an_example_with_lists(save, read):
    pages = [
        {"user_id": "u", "item_id": ["a", "b"], "timestamp": 1, "clicked": ["b"]},
        {"user_id": "v", "item_id": ["c"], "timestamp": 2, "clicked": []},
        {"user_id": "v", "item_id": ["a", "c"], "timestamp": 3},
    ]
    flat = save(",".join(NAMES) + "\nu,a,1,0\nu,b,1,1\nv,c,2,0\nv,a,3,0\nv,c,3,0\n", "flat.csv")
    assert read(save(tfrecord(pages)), columns={"clicked": "clicked"}) == read(flat)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lines(RECORDS)[:-9], "cut off: it ends in the middle of row 3"),
        (lines(RECORDS)[:20], "no line that is a whole JSON object"),
        (gzip.compress(lines(RECORDS).encode())[:-10], "cut off"),
        (json.dumps(RECORDS, indent=2), "not JSON Lines"),
        (lines([{"user_id": 1, "timestamp": 1, "reward": 1}]), "no column 'item_id'"),
        (tfrecord(RECORDS)[:-9], "cut off: it ends in the middle of record 3"),
        (tfrecord(RECORDS).replace("語".encode(), b"abc"), "record 2, is damaged"),
        (tfrecord([b"\xff\xff"]), "not of tf.Example"),
        (checked(struct.pack("<Q", 2**40)), "over 4,194,304 bytes"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_hopeless_input(save, read, content, message):
    with pytest.raises(InputError, match=message):
        read(save(content))


def test_tfrecord_is_read_without_tensorflow(save):
    code = (
        "import sys; from topk_reinforce import Settings;"
        "from topk_reinforce.ingest.buckets import read_by_user;"
        "s = Settings();"
        "(table, _), = read_by_user(sys.argv[1:], s.columns, s.logs, s.feedback);"
        "print(len(table), {'tensorflow', 'tfx', 'apache_beam'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, save(tfrecord(RECORDS))]) == b"3 set()\n"


def test_folder_names_are_columns_in_every_format(save, read, tmp_path):
    record = {"user_id": "u", "item_id": "a", "reward": 1}
    save("user_id,item_id,reward\nu,a,1\n", "logs/day=2024-03-14/tab=007/part-0")
    save(lines([record]), "logs/day=2024-03-15/tab=a%2Fb/part-0")
    save(tfrecord([record]), "logs/day=2024-03-16/tab=__HIVE_DEFAULT_PARTITION__/part-0")
    stored = {name: [value] for name, value in record.items()}
    save(stored, "logs/day=2024-03-17/tab=2/part-0")
    save({**stored, "tab": ["stored"]}, "logs/day=2024-03-18/tab=ignored/part-0")
    save("", "logs/_SUCCESS")
    tabs = ["007", "a/b", "", "2", "stored"]
    rows = "".join(f"u,a,1,2024-03-{14 + day},{tab}\n" for day, tab in enumerate(tabs))
    flat = save("user_id,item_id,reward,day,tab\n" + rows)
    columns = {"timestamp": "day", "context": "tab"}
    assert read(tmp_path / "logs", columns=columns) == read(flat, columns=columns)
    assert read(flat, columns=columns)[0]["context_0"] == tabs
