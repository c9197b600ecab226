"""Users' attributes and numeric contexts, from a table to the slates."""

import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import ingest_frame, read_records

import topk_reinforce as topk
from topk_reinforce.models import features
from topk_reinforce.models.data.vocabulary import Lookup
from topk_reinforce.models.features import kinds
from topk_reinforce.pipeline import load_settings

QUICK = {"training.epochs": 2, "model.dimensions": 16, "serving.k": 6}
COUNTRIES = ["DE", "FR", "JP"]


def topics(slate):
    return [int(getattr(place, "item", place)[1:]) % 3 for place in slate]


@pytest.fixture(scope="module")
def world():
    """A country likes one item in three."""
    random = np.random.default_rng(0)
    users = pd.DataFrame({"user_id": range(600), "country": np.tile(COUNTRIES, 200)}).assign(
        age=random.uniform(10, 90, 600),
        colour=random.choice(list("rgb"), 600),
        email=lambda x: "e" + x.user_id.astype(str),
    )
    user, item = np.arange(600).repeat(40), random.integers(60, size=24_000)
    logs = pd.DataFrame({"user_id": user, "item_id": [f"i{n}" for n in item]}).assign(
        timestamp=1_700_000_000 + 60 * (np.arange(24_000) % 40 // 5) + 100 * user,
        reward=random.random(24_000) < np.where(item % 3 == user % 3, 0.3, 0.03),
    )
    return SimpleNamespace(logs=logs, users=users, model=topk.fit(logs, QUICK, users=users, progress=False))


def test_a_new_user_gets_what_their_like_do(world):
    slates = world.model.recommend([[]] * 3, greedy=True, attributes=[{"country": x} for x in COUNTRIES])
    assert list(map(topics, slates)) == [[0] * 6, [1] * 6, [2] * 6]
    unknown = world.model.recommend([[]] * 2, greedy=True, attributes=[{"country": "??", "new": 1}, None])
    assert unknown[0] == unknown[1]
    with pytest.raises(topk.InputError, match="one for each history"):
        world.model.recommend([[]], attributes=[{}, {}])


def test_recommend_for_takes_each_users_own_values_and_has_those_with_no_logs(world):
    new = pd.DataFrame({"user_id": [900, 901, 902], "country": COUNTRIES})
    for logs in (None, world.logs[:0], world.logs[:40]):
        slates = world.model.recommend_for(logs, users=new, greedy=True, progress=False)
        by_user = slates.groupby("user_id").item_id.agg(topics)
        assert by_user[[900, 901, 902]].tolist() == [[0] * 6, [1] * 6, [2] * 6]
    assert len(by_user) == 4


def test_noise_changes_no_score_and_the_model_holds_no_user(world, tmp_path):
    plain = topk.fit(world.logs, QUICK, progress=False)
    logs = world.logs.assign(clock=np.random.default_rng(1).random(len(world.logs)))
    noisy = topk.fit(
        logs, QUICK | {"columns.context": "clock"}, users=world.users.drop(columns="country"), progress=False
    )
    asked = {"greedy": True, "attributes": {"age": 30, "colour": "r"}}
    (before,), (after,) = (
        plain.recommend([["i4"]], **asked),
        noisy.recommend([["i4"]], context={"clock": 0.3}, **asked),
    )
    assert [x.item for x in before] == [x.item for x in after]
    assert [x.score for x in before] == pytest.approx([x.score for x in after], rel=0.05)

    vocabulary = noisy._served.load_checkpoint().vocabulary
    assert {name: len(values) for name, values in (vocabulary.attributes | vocabulary.contexts).items()} == {
        "age": 16,
        "colour": 3,
        "clock": 16,
    }
    world.model.save(tmp_path, progress=False)
    assert not [
        path
        for path in tmp_path.glob("serving/**/*")
        if path.is_file() and b"e599" in path.read_bytes()[:20_000]
    ]
    for model in (world.model, topk.Recommender(tmp_path)):
        assert topics(model.recommend([[]], greedy=True, attributes={"country": "JP"})[0]) == [2] * 6


def test_a_number_as_context_has_bands_and_one_that_never_changes_comes_from_the_history(world):
    logs = world.logs.assign(income=world.logs.user_id % 3 * 1000 + world.logs.user_id / 7)
    model = topk.fit(logs, QUICK | {"columns.context": "income"}, progress=False)
    slates = [model.recommend([[]], greedy=True, context={"income": x})[0] for x in (20.5, 1040.5, 1e9)]
    assert [np.bincount(topics(slate)).argmax() for slate in slates] == [0, 1, 2]
    new = pd.DataFrame(
        {"user_id": [1, 2], "item_id": "i0", "timestamp": 1.8e9, "reward": 0, "income": [1040, 2040]}
    )
    by_user = model.recommend_for(new, greedy=True, progress=False).groupby("user_id").item_id.agg(topics)
    assert [np.bincount(slate).argmax() for slate in by_user] == [1, 2]


def test_every_kind_gives_a_request_the_terms_that_it_gave_training(world, tmp_path):
    count = len(world.users)
    world.users[["user_id"]].assign(
        Tags=["a|b", "b", ""] * 200,
        spent=[f"{n},50 €" for n in range(count)],
        taste=[f"{n % 7}.5 1.5" for n in range(count)],
    ).to_csv(tmp_path / "users.csv", sep=";", index=False)
    corpus = ingest_frame(world.logs, tmp_path / "corpus", f"users.path={tmp_path}/users.csv")
    (record,) = (each for each in read_records(corpus) if each["user"] == ["3"])
    assert record["attributes"] == ["Tags=a", "Tags=b", "spent=3.5", "taste=3.5", "taste=1.5"]
    asked = ["Tags=a, b", "spent=3.50", "taste=3.5,1.5", "spent2=1", ""]
    terms = Lookup(corpus.vocabulary).attributes(np.array([record["attributes"], asked], object))
    found = pd.DataFrame(terms._asdict()).groupby("owners").agg(list)
    assert found.rows[0] == found.rows[1] == [0, 1, 2, 18, 19]
    assert found.weights[0] == found.weights[1] == pytest.approx([0.707, 0.707, 1, 0, 0], abs=0.01)


def test_a_new_kind_is_one_file(world, tmp_path, monkeypatch):
    (tmp_path / "initial.py").write_text(
        "import tensorflow as tf\nfrom topk_reinforce.models.features.kind import Kind\n"
        "class Initial(Kind):\n    def terms(self, entries):\n"
        "        return tf.strings.substr(entries.values, 0, 1), tf.ones(tf.size(entries.values))\n"
    )
    monkeypatch.setattr(kinds, "__path__", [*kinds.__path__, str(tmp_path)])
    features.KINDS.append("initial")
    try:
        world.users.to_csv(tmp_path / "users.csv")
        pd.DataFrame({"item_id": [f"i{n}" for n in range(60)], "name": ["ab", "ac", "b"] * 20}).to_csv(
            tmp_path / "items.csv"
        )
        settings = [f"users.path={tmp_path}/users.csv", "users.features={country: initial}"]
        settings += [f"catalogue.path={tmp_path}/items.csv", "catalogue.features={name: initial}"]
        settings += ["columns.context=tab", "columns.context_kinds={tab: initial}"]
        corpus = ingest_frame(world.logs.assign(tab="home"), tmp_path / "corpus", *settings)
        lookup = Lookup(corpus.vocabulary)
        assert corpus.catalogue().features.names == ["name=a", "name=b"]
        assert lookup.attributes(np.array([["country=Fiji"]], object)).rows.numpy().tolist() == [1]
        assert lookup.contexts([["hot"], ["cold"]]).numpy().tolist() == [[0], [-1]]
    finally:
        features.KINDS.remove("initial")
        sys.modules.pop(f"{kinds.__name__}.initial", None)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("user_id,country\n1,DE\n1,FR\n", "users.repeats=last"),
        ("who,country\n1,DE\n", "Set users.user"),
        ("user_id,country\nx1,DE\n", "No user of the logs"),
        ("user_id,country\n,DE\n", "Fix that row of the table of users"),
    ],
)
def test_a_table_that_cannot_be_used_says_why(world, tmp_path, content, message):
    (tmp_path / "users.csv").write_text(content)
    with pytest.raises(topk.InputError, match=message):
        ingest_frame(world.logs[:400], tmp_path / "corpus", f"users.path={tmp_path}/users.csv")
    with pytest.raises(topk.InputError, match="the kinds are categories, category, number, vector"):
        load_settings(overrides=["users.path=x", "users.features={age: amount}"])
