"""However a text file was saved, it reads like its clean twin."""

import bz2
import csv
import gzip
import io

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from topk_reinforce.common.errors import InputError
from topk_reinforce.ingest.tables import files, text

HEADER = "user_id,item_id,timestamp,reward\n"
ROWS = "007,café,1,1.5\n7,NA,2,0\nnull,b 2,3,-2\n"
CLEAN = HEADER + ROWS
EXPECTED = {
    "user": ["007", "7", "null"],
    "item": ["café", "NA", "b 2"],
    "time": [1_000_000, 2_000_000, 3_000_000],
    "reward": [1.5, 0, -2],
    "request": ["", "", ""],
    "propensity": [0, 0, 0],
}
FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "double colons": CLEAN.replace(",", "::"),
    "pipes": CLEAN.replace(",", "|"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "padded": CLEAN.replace(",", " , "),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "title": "Clicks by timestamp, March\n\n" + CLEAN,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "header case": "User ID,ItemId, TIMESTAMP ,Reward\n" + ROWS,
    "index column": "".join(f"{n or ''},{line}\n" for n, line in enumerate(CLEAN.splitlines())),
    "row numbers from R": HEADER + "".join(f'"{n}",{row}\n' for n, row in enumerate(ROWS.splitlines(), 1)),
    "padded quotes": "".join(' "' + row.replace(",", '" ,  "') + '"\n' for row in CLEAN.splitlines()),
    "joined files": "".join(f"\ufeff{HEADER}{row}\n" for row in ROWS.splitlines()),
    "trailing delimiter": HEADER + ROWS.replace("\n", ",\n"),
    "quoted newline": HEADER.replace("\n", ",note\n") + ROWS.replace("\n", ',"a\n""b"",c"\n'),
    "code page in an unused column": b"note,"
    + HEADER.encode()
    + b"\xe9,"
    + ROWS[:-1].encode().replace(b"\n", b"\n\xe9,"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip members": gzip.compress(HEADER.encode()) + gzip.compress(ROWS.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
}


@pytest.mark.parametrize("form", FORMS)
def test_reads_like_the_clean_twin(save, read, form):
    assert read(save(FORMS[form])) == (EXPECTED, {})


@pytest.mark.parametrize(
    ("content", "option", "value"),
    [(ROWS, "column_names", HEADER.strip()), (CLEAN.replace(",", "\x01"), "delimiter", "\x01")],
)
def test_a_setting_says_what_the_file_does_not(save, read, content, option, value):
    with pytest.raises(InputError):
        read(save(content))
    assert read(save(content), **{option: value}) == (EXPECTED, {})


def test_a_header_among_files_without_one_keeps_its_own_order(save, read):
    swapped = "Item ID,User ID,timestamp,reward\ncafé,007,1,1.5\nNA,7,2,0\nb 2,null,3,-2\n"
    assert read(save(swapped), column_names=HEADER.strip()) == (EXPECTED, {})


def test_a_code_page_is_never_guessed(save, read):
    path = save(CLEAN.encode("cp1252"))
    assert "logs.encoding" in read(path)[1][2]
    assert read(path, encoding="cp1252") == (EXPECTED, {})


@pytest.mark.parametrize("block", [7, 1 << 22])
def test_bad_rows_are_numbered_as_in_a_spreadsheet(save, read, monkeypatch, block):
    monkeypatch.setattr(files, "BLOCK_CHARACTERS", block)
    rows = [
        'u,"a\nb",1,1',
        "",
        "u,b,2",
        'u,"stray,3,1',
        "u,c,4,1",
        'u,"d",5,1',
        "u,e,6,1,1",
        "u,,7,1",
        "u,f,8,1",
    ]
    impressions, rejects = read(save("title\n" + HEADER + "\n".join(rows)))
    assert impressions["item"] == ["a\nb", "c", "d", "f"]
    assert rejects == {
        5: "the row has 3 fields where the header has 4",
        6: "the row has a quote that is never closed",
        9: "the row has 5 fields where the header has 4",
        10: "item_id is empty",
    }


@pytest.mark.parametrize("block", [7, 1 << 22])
def test_two_stray_quotes_do_not_swallow_the_rows_between(save, read, monkeypatch, block):
    monkeypatch.setattr(files, "BLOCK_CHARACTERS", block)
    impressions, rejects = read(save("title," + HEADER + '"Big,u,a,1,1\nSmall,u,b,2,1\nPizza 12",u,c,3,1\n'))
    assert (impressions["item"], rejects) == (["b", "c"], {2: "the row has a quote that is never closed"})


def test_a_row_is_not_a_header_for_having_its_numbers(save, read):
    columns = {"user": 0, "item": 1, "timestamp": 2, "reward": 3}
    assert read(save("0,1,2,3\n0,1,2,3\n1,0,2,3\n"), columns=columns)[0]["user"] == ["0", "1"]


def test_a_row_with_only_unused_cells_is_not_blank(save, read):
    _, rejects = read(save("note," + HEADER + "x,,,,\n,,,,\n,u,a,1,1\n"))
    assert list(rejects) == [2]


def test_an_endless_row_is_refused(save, read, monkeypatch):
    monkeypatch.setattr(files, "BLOCK_CHARACTERS", 64)
    monkeypatch.setattr(text, "MAX_ROW_CHARACTERS", 256)
    with pytest.raises(InputError, match="row 5, is over 256 characters"):
        read(save(CLEAN + 'u,"a,1,1\n' + ROWS * 20))


@settings(max_examples=40, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    ids=st.lists(
        st.text('a0é語 ,;|\t"\n', min_size=1, max_size=6).map(str.strip).filter(bool), min_size=1, max_size=6
    ),
    delimiter=st.sampled_from(",;|\t"),
    line_end=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    block=st.integers(5, 100),
)
def test_any_id_survives_any_dialect(
    save, read, monkeypatch, ids, delimiter, line_end, quoting, encoding, block
):
    monkeypatch.setattr(files, "BLOCK_CHARACTERS", block)
    out = io.StringIO()
    writer = csv.writer(out, delimiter=delimiter, lineterminator=line_end, quoting=quoting)
    writer.writerows([HEADER.strip().split(","), *([name, name, 1, 1] for name in ids)])
    impressions, rejects = read(save(out.getvalue().encode(encoding)))
    assert (impressions["user"], impressions["item"], rejects) == (ids, ids, {})
