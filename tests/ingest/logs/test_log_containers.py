"""Zip archives and the tables of a data lake."""

import io
import json
import zipfile

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

from topk_reinforce.common import storage
from topk_reinforce.common.errors import InputError
from topk_reinforce.ingest.tables import archives, lakes


def log(item):
    return f"user_id,item_id,timestamp,reward\nu,{item},1,1\n".encode()


def parquet(records):
    pq.write_table(pa.Table.from_pylist(records), sink := io.BytesIO())
    return sink.getvalue()


def table_file(item):
    return parquet([{"user_id": "u", "item_id": item, "timestamp": 1, "reward": 1}])


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(sink := io.BytesIO(), "w", method) as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, method)
    return sink.getvalue()


@pytest.fixture
def items(read):
    return lambda path: read(path)[0]["item"]


def test_an_archive_is_read_as_a_folder(place, items):
    files = {"x/1.csv": log("a"), "x\\2.parquet": table_file("b"), "x/items.csv": "item_id,title\na,A\n"}
    storage.write_bytes(
        path := f"{place}/export", zipped(files | {"README": "Hi", "__MACOSX/x/._1.csv": b"\0"})
    )
    assert (items(path), items(f"{path}/x/1.csv"), items(f"{path}/*/*.parquet")) == (["a", "b"], ["a"], ["b"])
    with pytest.raises(InputError, match=r"The archive holds: 'x/1\.csv'"):
        items(f"{path}/1.csv")


def test_an_archive_beside_what_was_unpacked_from_it_is_skipped(save, items, tmp_path, caplog):
    save(zipped({"a.csv": log("a")}), "1.zip")
    save(zipped({"a.csv": log("b")}), "2.zip")
    assert items(tmp_path) == ["a", "b"]
    save(log("a"), "a.csv")
    assert (items(tmp_path), items(tmp_path / "*.zip")) == (["a"], ["a", "b"])
    assert "alone or as *.zip" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped({"a": b"0" * 10**6}), "unpacks to 1,000,000 bytes"),
        (zipped(dict.fromkeys("abcd", "")), "over 3 files"),
        (zipped({"a": log("a")}, zipfile.ZIP_BZIP2), "not compressed with Deflate"),
        (zipped({"a": log("a")})[:-30], "cut off or damaged"),
        (zipped({"a": log("a")}, zipfile.ZIP_STORED).replace(b"u,a", b"u,b"), "cut off or damaged"),
        (zipped({"inner.zip": zipped({"a": log("a")})}), "must be unpacked"),
        (zipped({"[Content_Types].xml": ""}), "Excel workbook, which is not supported"),
        (zipped({"t/_delta_log/0.json": "", "t/a": log("a")}), "Delta Lake"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_archives_that_are_refused(save, items, monkeypatch, content, message):
    monkeypatch.setattr(archives, "SMALL_ARCHIVE_BYTES", 10**5)
    monkeypatch.setattr(archives, "MAX_ARCHIVE_FILES", 3)
    with pytest.raises(InputError, match=message):
        items(save(content))


def metadata(**configuration):
    kinds = {"user_id": "string", "item_id": "string", "timestamp": "long", "reward": "long", "day": "string"}
    fields = [{"name": name, "type": kind, "nullable": True, "metadata": {}} for name, kind in kinds.items()]
    schema = json.dumps({"type": "struct", "fields": fields})
    described = {"id": "t", "format": {"provider": "parquet", "options": {}}, "schemaString": schema}
    return {"metaData": described | {"partitionColumns": ["day"], "configuration": configuration}}


def protocol(*features):
    named = {"readerFeatures": features, "writerFeatures": features} if features else {}
    return {
        "protocol": {"minReaderVersion": 3 if named else 1, "minWriterVersion": 7 if named else 2} | named
    }


def write_table(folder, *commits, first=0):
    for name in ("day=1/a", "day=1/b c", "day=2/d", "day=2/uncommitted"):
        storage.write_bytes(f"{folder}/{name}", table_file(name[6:]))
    for version, actions in enumerate([[protocol(), metadata()], *commits], first):
        content = "".join(json.dumps(action) + "\n" for action in actions)
        storage.write_bytes(f"{folder}/_delta_log/{version:020}.json", content.encode())


def add(path, **more):
    file = {
        "path": path,
        "partitionValues": {"day": "1"},
        "size": 1,
        "modificationTime": 1,
        "dataChange": True,
    }
    return {"add": file | more}


REPLACE = [add("day=1/b%20c"), {"remove": {"path": "day=1/a", "dataChange": True}}]
DELETIONS = {
    "storageType": "u",
    "pathOrInlineDv": "^-aqEH.-t@S}K{vb[*k^",
    "offset": 1,
    "sizeInBytes": 9,
    "cardinality": 1,
}


def test_a_delta_table_has_only_the_files_that_its_log_keeps(place, items):
    write_table(f"{place}/t", [add("day=1/a"), add("day=2/d")], REPLACE)
    assert items(place) == items(f"{place}/t/*/*") == ["b c", "d"]
    assert items(f"{place}/t/day=1") == ["b c"]


def test_a_delta_table_that_could_have_deletion_vectors_is_read_while_it_has_none(tmp_path, items):
    write_table(tmp_path, [protocol("deletionVectors"), add("day=1/a")])
    assert items(tmp_path) == ["a"]


def test_partition_values_come_from_the_delta_log_where_folders_have_random_names(tmp_path, read):
    storage.write_bytes(f"{tmp_path}/Xq/part", table_file("a"))
    write_table(tmp_path, [add("Xq/part", partitionValues={"day": "2024-03-14"})])
    assert read(tmp_path, columns={"timestamp": "day"})[0]["time"] == [1_710_374_400 * 10**6]


def test_a_delta_table_after_a_compaction_a_delete_and_a_checkpoint(tmp_path, items):
    for item in "abcd":
        columns = {"user_id": "u", "item_id": item, "timestamp": 1, "reward": 1}
        write_deltalake(tmp_path, pl.DataFrame([columns]), mode="append")
    table = DeltaTable(tmp_path)
    table.optimize.compact()
    table.create_checkpoint()
    table.delete("item_id = 'b'")
    for version in range(3):
        (tmp_path / f"_delta_log/{version:020}.json").unlink()
    assert sorted(items(tmp_path)) == ["a", "c", "d"]


@pytest.mark.parametrize(
    ("actions", "first", "message"),
    [
        ([protocol("deletionVectors"), add("day=1/a", deletionVector=DELETIONS)], 0, "with deletion vectors"),
        (
            [protocol("columnMapping"), metadata(**{"delta.columnMapping.mode": "name"})],
            0,
            ".*olumn.?[Mm]apping",
        ),
        ([protocol("catalogManaged")], 0, ".*[Cc]atalog.?[Mm]anaged"),
        ([add("/elsewhere/a")], 0, "with files outside its folder"),
        ([add("day=1/a"), add("day=1/vacuumed")], 0, "that lacks its file"),
        ([add("day=1/a")], 1, "whose log lacks its first commits"),
        ([{"add": 7}], 0, "whose log cannot be read"),
        ([add(name) for name in "abc"], 0, "of over 2 files"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_delta_tables_that_are_refused(tmp_path, items, monkeypatch, actions, first, message):
    monkeypatch.setattr(lakes, "MAX_DELTA_FILES", 2)
    write_table(tmp_path, actions, first=first)
    with pytest.raises(InputError, match=f"is a Delta Lake table {message}"):
        items(tmp_path)


@pytest.mark.parametrize(
    ("marker", "given", "name"),
    [
        ("metadata/v1.metadata.json", "", "Iceberg"),
        ("metadata/v1.metadata.json", "data", "Iceberg"),
        (".hoodie/hoodie.properties", "", "Hudi"),
        ("data/.hoodie_partition_metadata", "data", "Hudi"),
    ],
)
def test_other_tables_are_refused_by_name(save, items, tmp_path, marker, given, name):
    save("{}", marker)
    save(table_file("a"), "data/a.parquet")
    with pytest.raises(InputError, match=f"Apache {name} table"):
        items(tmp_path / given)


def test_copies_and_parts_beside_a_log_are_read_only_if_they_are_asked_for(save, read):
    for name in ("a.csv", "a.csv.tmp", "a.csv~", "a.csv.BAK", "#a.csv#", "b.csv.part", "day=2.tmp/a.csv"):
        path = save(f"user_id,item_id,timestamp,reward\nu,{name},1,1\n", f"logs/{name}")
    logs = path.parents[1]
    assert read(logs)[0]["item"] == read(logs / "a*")[0]["item"] == ["a.csv"]
    assert read(logs / "a.csv~", logs / "*.part")[0]["item"] == ["a.csv~", "b.csv.part"]
