"""Catalogues as shops, feeds and spreadsheets save them."""

import json
import re
from pathlib import Path

import pytest
from typer.testing import CliRunner

from topk_reinforce.common.errors import InputError
from topk_reinforce.ingest.catalogue.cells import guess_kind
from topk_reinforce.ingest.catalogue.reader import read_catalogue
from topk_reinforce.ingest.catalogue.settings import CatalogueSettings
from topk_reinforce.ingest.catalogue.terms import fitted, names_of, vectors_of
from topk_reinforce.ingest.logs.settings import LogSettings
from topk_reinforce.pipeline.cli.app import app

CASES = Path(__file__).parent / "cases"


@pytest.fixture
def read(tmp_path):
    def run(content, options=None, **settings):
        if not isinstance(path := content, Path):
            (path := tmp_path / "items").write_bytes(
                content.encode() if isinstance(content, str) else content
            )
        return read_catalogue(
            CatalogueSettings(path=str(path), **settings), "item_id", options or LogSettings()
        )

    return run


def column(name, cells, delimiter=","):
    return f"item_id{delimiter}{name}\n" + "".join(
        f'i{n}{delimiter}"{cell}"\n' for n, cell in enumerate(cells)
    )


def tokens(table, name):
    kind = guess_kind(name, values := table.columns[name])
    return kind, names_of(*fitted(values, kind, name)).to_pylist()


@pytest.mark.parametrize(
    ("name", "settings"),
    [("in_stock.csv", {}), ("merchant_feed.csv", {}), ("merchant_feed.csv", {"available": "availability"})],
)
def test_items_out_of_stock_are_not_served(read, name, settings):
    table = read(CASES / name, **settings)
    assert table.available.tolist() == [True, False, True]
    assert not {"in_stock", "availability"} & set(table.columns)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Stock Quantity", [12, 0, ""]),
        ("orderable", ["Y", "N", "Y"]),
        ("sold_out", ["FALSE", "TRUE", "FALSE"]),
        ("status", ["In Stock", "Sold out", "Pre-order"]),
        ("g:availability", ["in_stock", "https://schema.org/OutOfStock", "ask us"]),
    ],
)
def test_other_ways_to_say_so(read, caplog, name, cells):
    assert read(column(name, cells)).available.tolist() == [True, False, True]
    assert "leaves out 1 of 3" in caplog.text


@pytest.mark.parametrize(
    ("name", "cells", "settings"),
    [
        ("in_stock", [1, 0], {"available": "none"}),
        ("in_stock", [1, 0], {"features": {"in_stock": "category"}}),
        ("stock", [0, 0], {"available": "none"}),
        ("stock", ["matte", "glossy"], {}),
        ("status", ["active", "draft"], {}),
    ],
)
def test_a_column_that_does_not_say_so_stays_a_feature(read, name, cells, settings):
    table = read(column(name, cells), **settings)
    assert table.available.all() and name in table.columns


@pytest.mark.parametrize(
    ("content", "genres"),
    [
        (CASES / "cp1251.csv", {"драма", "ужасы", "спорт"}),
        *(
            (column("genre", [*words] * 2).encode(encoding), words)
            for encoding, words in {"cp1252": {"Comédie", "Épopée"}, "cp932": {"ドラマ", "ホラー"}}.items()
        ),
    ],
    ids=["cp1251", "cp1252", "cp932"],
)
def test_the_advice_on_a_code_page_gives_the_right_text(read, content, genres):
    with pytest.raises(InputError, match=r"catalogue\.encoding") as question:
        read(content)
    encoding = re.search(r"encoding=(\w+)", str(question.value))[1]
    for table in (read(content, encoding=encoding), read(content, LogSettings(encoding=encoding))):
        assert set(table.columns["genre"].to_pylist()) == genres


def test_a_damaged_title_only_warns(read, caplog):
    assert len(read(column("title", ["Amélie", "Heat", "Up"]).encode("cp1252")).ids) == 3
    assert "catalogue.encoding=cp1252" in caplog.text


@pytest.mark.parametrize(
    ("content", "settings", "ids"),
    [
        (CASES / "no_header.txt", {}, "abc"),
        (CASES / "no_header.txt", {"item": "a"}, "abc"),
        ("1::Up (2009)::Comedy|Drama\n2::Heat, The::Crime\n", {}, "12"),
        ("1,Up\n2,Heat\n", {"item": "1"}, "12"),
        (CASES / "catalogue_tsv_open_quote.tsv", {}, ["a1", "a2", "a3", "a4"]),
    ],
)
def test_without_a_header_it_asks_for_names_that_keep_the_first_item(read, content, settings, ids):
    with pytest.raises(InputError, match=r"catalogue\.column_names") as question:
        read(content, **settings)
    assert read(content, column_names=str(question.value).rpartition("=")[2]).ids.to_pylist() == list(ids)


def test_a_header_is_told_from_data(read):
    assert read("code,2023\nx1,5\nx2,6\n", item="code").ids.to_pylist() == ["x1", "x2"]


@pytest.mark.parametrize(("name", "cells"), [("is_active", ["Y", "N"]), ("stock", [0, 0])])
def test_a_column_that_may_mean_something_else_is_a_question(read, name, cells):
    with pytest.raises(InputError, match=f"catalogue.available={name} or --set catalogue.available=none"):
        read(column(name, cells))


def test_sportswear_is_served_and_a_total_is_no_item(read):
    with pytest.raises(InputError, match="leave out 3 of 4"):
        read(path := CASES / "catalogue_active_and_total.csv")
    assert read(path, available="none").ids.to_pylist() == ["a1", "a2", "a3", "a4"]
    assert read(path, available="active").available.tolist() == [True, False, False, False]


def test_rows_of_variants_are_a_question(read):
    with pytest.raises(InputError, match=r"catalogue\.repeats=variants"):
        read(path := CASES / "catalogue_variant_rows.csv", item="Handle")
    table = read(path, item="Handle", repeats="variants")
    assert (table.ids.to_pylist(), table.available.tolist()) == (["a1", "a2", "a3", "a4"], [1, 1, 1, 0])
    assert table.columns["Vendor"].to_pylist() == ["acme", "zenith"] * 2
    assert read("id,in_stock\na,1\nb,1\na,0\n", repeats="last").available.tolist() == [True, False]


def test_availability_may_be_an_expression(read):
    content = "id,qty,status\na,9,live\nb,10,live\nc,20,draft\n"
    assert read(content, available="qty >= 10 AND status = 'live'").available.tolist() == [False, True, False]


def test_decimal_commas_are_not_tags(read):
    assert tokens(read(CASES / "comma_prices.csv"), "price")[1] == ["59.90", "19.90", "8.25", "12.50"]
    assert tokens(read(column("cost", ["8.75", "1,219.25"])), "cost")[0] == "category"
    assert tokens(read(column("tags", ["3,12", "3", "12,4"], ";")), "tags")[0] == "categories"


@pytest.mark.parametrize(
    ("name", "spell", "delimiter"),
    [
        ("gewicht", lambda number: f"{number:g}".replace(".", ","), ";"),
        ("gewicht", lambda number: f"{number:g}".replace(".", ","), ","),
        ("price", lambda number: f"{number:.4E}", ","),
        ("prix", lambda number: f"{number:.2f} €".replace(".", ","), ","),
        ("price", lambda number: f"${1000 * number:,.2f}", ","),
    ],
)
def test_amounts_read_like_their_plain_twin(read, name, spell, delimiter):
    numbers = [n / 4 for n in range(50)]
    twin = tokens(read(column(name, numbers)), name)
    assert twin[0] == "number" and tokens(read(column(name, map(spell, numbers), delimiter)), name) == twin


def test_one_odd_cell_in_a_guessed_feature_only_warns(read, caplog):
    table = read(CASES / "odd_year.csv")
    kind, bands = tokens(table, "year")
    assert (len(table.ids), kind, len(bands)) == (41, "number", 40) and "'2006-2007'" in caplog.text
    values = read(column("v", [*(f"[0.{n}, 1]" for n in range(40)), "[1]", "error"])).columns["v"]
    assert guess_kind("v", values) == "vector" and vectors_of(*fitted(values, "vector", "v"), len(values))[
        -3:
    ].any(1).tolist() == [1, 0, 0]


def test_the_variants_of_an_item_may_be_records(read):
    variants = [
        [{"colour": "red", "in_stock": False}, {"colour": "blue", "in_stock": n == 1}] for n in (1, 2)
    ]
    table = read("".join(json.dumps({"id": n, "variants": each}) + "\n" for n, each in enumerate(variants)))
    assert (table.available.tolist(), tokens(table, "variants.colour")[1]) == (
        [True, False],
        ["red", "blue"] * 2,
    )


def test_inspect_shows_the_catalogue(tmp_path):
    (logs := tmp_path / "logs").write_text("user_id,item_id,timestamp,reward\nu,a,1,1\n")
    words = ["inspect", str(logs), f"--set=catalogue.path={CASES / 'in_stock.csv'}"]
    summary = json.loads(CliRunner().invoke(app, [*words, "--json"]).stdout)
    assert summary["catalogue"] == {"items": 3, "available": 2, "features": {"brand": "category"}}
    assert "3 items (2 available)" in CliRunner().invoke(app, words).stdout
