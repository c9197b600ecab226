"""From a catalogue's file to each item's features."""

import json
import re

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import counted

from topk_reinforce.common.errors import InputError
from topk_reinforce.ingest.catalogue.cells import guess_kind
from topk_reinforce.ingest.catalogue.join import join_catalogue
from topk_reinforce.ingest.catalogue.reader import read_catalogue
from topk_reinforce.ingest.catalogue.settings import CatalogueSettings
from topk_reinforce.ingest.logs.settings import LogSettings
from topk_reinforce.models.data.corpus import Corpus
from topk_reinforce.models.data.vocabulary import Vocabulary

COLUMNS = {
    "item_id": ["007", "b", "new", "gone"],
    "brand": ["x", "y", "x", None],
    "tags": [["p", "q"], ["q"], ["p", "only"], []],
    "vector": [[1.5, 0.0], [-1.5, 0.0], None, [0.0, 0.0]],
    "available": [True, True, True, False],
}
TEXT = """item_id,brand,tags,vector,available
007,x,p|q,1.5 0,true
b,y,q,"[-1.5, 0]",1
new,x,"['p', 'only']",,yes
gone,,,0;0,0
"""


@pytest.fixture
def join(tmp_path):
    """Joins a catalogue to logs of the items 007, b, gone and unlisted."""

    def run(content, **settings):
        path, corpus = tmp_path / "catalogue", Corpus(str(tmp_path))
        if isinstance(content, dict):
            pq.write_table(pa.table(content), path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        Vocabulary(counted(["007", "b", "gone", "unlisted"]), {}).save(corpus.vocabulary_folder)
        join_catalogue(
            read_catalogue(CatalogueSettings(path=str(path), **settings), "item_id", LogSettings()), corpus
        )
        return corpus

    return run


def tokens_by_item(corpus):
    features = corpus.catalogue().features
    cells = np.split(features.tokens, features.offsets[1:-1])
    names = [[features.names[token] for token in tokens] for tokens in cells]
    return dict(zip(corpus.vocabulary.item_ids, names, strict=True))


@pytest.mark.parametrize(
    "content",
    [
        COLUMNS,
        TEXT,
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        "\n".join(map(json.dumps, pa.table(COLUMNS).to_pylist())),
    ],
    ids=["parquet", "csv", "utf-16", "json lines"],
)
def test_every_format_gives_the_same_features(join, content, caplog):
    corpus = join(content)
    # A value that one item alone has could teach nothing.
    assert tokens_by_item(corpus) == {
        "007": ["brand=x", "tags=p", "tags=q"],
        "b": ["tags=q"],
        "gone": [],
        "unlisted": [],
        "new": ["brand=x", "tags=p"],
    }
    catalogue = corpus.catalogue()
    np.testing.assert_allclose(catalogue.features.shares[:3], [1, 0.5**0.5, 0.5**0.5])
    np.testing.assert_allclose(catalogue.features.vectors[:, 0], 1.5**0.5 * np.array([1, -1, 0, 0, 0]), 1e-6)
    assert (catalogue.withheld.tolist(), corpus.vocabulary.item_counts[-1]) == ([2, 3], 0)
    assert "1 of the logs' 4 items are not in the catalogue" in caplog.text
    assert "brand (category), tags (categories), vector (vector)" in caplog.text


def test_numbers_fall_into_bands_whatever_their_scale(join):
    ids = ["007", *(f"n{number}" for number in range(62)), "b"]
    tokens = tokens_by_item(join({"item_id": ids, "price": 10.0 ** np.arange(64)}))
    assert (tokens["n2"], tokens["n3"], tokens["n61"]) == (["price=0"], [], ["price=15"])


def test_a_list_of_ids_only_says_what_may_be_served_and_the_last_row_counts(join):
    corpus = join("id,in_stock\n007,1\nb,0\nb,1\nnew,1\nsold,0\n", available="In Stock")
    assert (corpus.catalogue().features, corpus.catalogue().withheld.tolist()) == (None, [2, 3])
    assert corpus.vocabulary.item_ids[4:] == ["new"]


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("price", [str(n / 2) for n in range(50)] + ["", "NaN"], "number"),
        ("price", [f"{n * 99.5:,.2f}" for n in range(50)], "number"),
        ("price", [f"1.{n:03},50" for n in range(50)], "number"),
        ("price", [*map(str, range(50)), "#REF!"], "number"),
        ("tag", [*map(str, range(50)), "3,12"], "categories"),
        ("authorId", [str(n) for n in range(50)], "category"),
        ("paid", [str(n) for n in range(50)], "number"),
        ("tag", ["3", "3,12"], "categories"),
        ("tag", ["3,4", "3,12"], "categories"),
        ("text", ["[0.5, 1e-3]", "[1, 2]"], "vector"),
        ("empty", ["", ""], "category"),
    ],
)
def test_a_columns_kind_is_guessed(name, values, kind):
    assert guess_kind(name, pa.array(values)) == kind


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("item_id\n7\n", {}, "ids such as '7', and they have '007'. Check catalogue.item"),
        ("title,brand\na,x\n", {}, "no column 'item_id'. Set catalogue.item"),
        (TEXT, {"features": {"colour": "category"}}, "no column 'colour'. Set catalogue.features"),
        (TEXT, {"features": {"brand": "number"}}, "column 'brand' holds 'x', which is no number"),
        (COLUMNS, {"features": {"tags": "category"}}, "holds lists"),
        (TEXT.replace("0;0", "0;0;0"), {"features": {"vector": "vector"}}, "vectors of 2 and of 3 numbers"),
        (TEXT.replace("yes", "soon"), {}, "row 4, needs true or false"),
        (TEXT.replace("b,y", ",y"), {}, "row 3, has an empty or damaged item_id"),
        (TEXT + "c,x\n", {}, "row 6"),
        ("item_id,available\nb,0\n", {}, "is available. Check catalogue.available"),
        ("item_id,brand\n", {}, "no rows"),
    ],
)
def test_a_bad_catalogue_names_the_cause(join, content, settings, message):
    with pytest.raises(InputError, match=re.escape(message)):
        join(content, **settings)
