"""Caps, variety, similar items, vectors and explanations."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from examples import answers, assert_same_slate, example, items_of
from support import random_checkpoint

from topk_reinforce import Event, InputError, Recommender
from topk_reinforce.models.priors.competition import competition
from topk_reinforce.models.priors.neighbours import count_neighbours, renumbered
from topk_reinforce.serving.export.module import SlateModule
from topk_reinforce.serving.export.request import default_request
from topk_reinforce.serving.predictor import Predictor
from topk_reinforce.serving.settings import ServingSettings

HISTORIES = [[f"i{item}"] for item in range(300, 330)]


def fits(shop, slate, caps):
    counts = Counter(term for item in slate for term in shop.terms[int(item[1:])])
    return all(count <= caps.get(term.partition("=")[0], 99) for term, count in counts.items())


@pytest.mark.parametrize(
    ("caps", "more", "size"),
    [
        ({"side": 5}, {}, 10),
        ({"side": 2}, {}, 4),
        ({"shop": 1, "half": 6}, {}, 10),
        ({"tag": 3}, {}, None),
        ({"side": 5}, {"require": ["half!=0"]}, 10),
        ({"half": 2}, {"include": ["i2", "i4", "i6", "i9"]}, 3),
    ],
    ids=str,
)
def test_a_capped_slate_takes_the_best_items_that_fit_however_far_down(shop, flavour, caps, more, size):
    slates = Predictor(shop.served[flavour]).recommend(HISTORIES, greedy=True, at_most=caps, **more)
    rankings, found = Predictor(shop.served["portable"]).recommend(HISTORIES, k=6000, greedy=True, **more), []
    for slate, ranking in zip(map(items_of, slates), rankings, strict=True):
        best = []
        for item in items_of(ranking):
            best += [item] * (len(best) < 10 and fits(shop, [*best, item], caps))
        assert fits(shop, slate, caps) and len(set(slate)) == (size or len(slate))
        assert len(slate) == 10 or not any(
            fits(shop, [*slate, x], caps) for x in set(items_of(ranking)) - set(slate)
        )
        found += [item in slate for item in best]
    assert np.mean(found) > 0.9


def test_capped_slates_explore_as_often_as_their_propensities_say(shop, flavour):
    draws, caps = 600, {"side": 5, "tag": 4}
    slates = Predictor(shop.served[flavour]).recommend([["i1"]] * draws, k=8, seed=0, at_most=caps)
    assert all(len(slate) == 8 and fits(shop, items_of(slate), caps) for slate in slates)
    counts = Counter(place.item for slate in slates for place in slate)
    chances = {place.item: place.propensity for slate in slates for place in slate}
    assert len(counts) > 30 and sum(chances.values()) == pytest.approx(8, abs=0.2)
    for item, chance in chances.items():
        assert abs(counts[item] - draws * chance) <= 4 * np.sqrt(draws * chance * (1 - chance)) + 2


def test_a_cap_is_one_rows_own_and_a_wrong_one_is_refused(small, flavour):
    rows = [example(seed=1, require="count(odd)<=1"), example(seed=1)]
    capped, plain = answers(small.served[flavour], rows)
    assert sorted(int(item[1:]) % 2 for item in items_of(capped)) == [0, 1]
    assert_same_slate(plain, answers(small.served[flavour], rows[1:])[0])
    for caps, message in [({"odd": 0}, "from 1"), ({"genre": 1}, "cannot filter on 'genre'"), (2, "mapping")]:
        with pytest.raises(InputError, match=message):
            Predictor(small.served[flavour]).recommend([[]], at_most=caps)


def test_only_pages_that_get_one_click_compete():
    random = np.random.default_rng(0)
    clicks = random.random((5000, 6)) < 0.1
    pages, first = np.arange(5000).repeat(6), clicks & (clicks.cumsum(axis=1) == 1)
    found = [competition(pages, x.ravel(), np.full(30_000, x.mean())) for x in (clicks, first)]
    assert found == [0, pytest.approx(1, abs=0.01)]
    assert competition(np.arange(30_000), first.ravel(), np.full(30_000, 0.1)) == 0


def test_near_copies_give_way_until_the_visit_shows_what_it_is_about():
    checkpoint = random_checkpoint(12, scale=0.0)
    vectors = 2 * np.eye(8, dtype="f4")[np.arange(12) // 6]
    checkpoint.model.encoder.items.table.assign(vectors)
    checkpoint.model.policy.vectors.assign(np.column_stack([vectors, 1 - np.arange(12, dtype="f4") / 20]))
    checkpoint.model.encoder.gains.assign([0, 0.5, 0.5, 0])

    def slates(crowding):
        checkpoint.card.crowding = crowding
        request = default_request(np.array([["", ""], ["i4", "i5"]], object), 0, False)
        asked = request._replace(k=[4, 4], k_greedy=[4, 4])
        return (
            SlateModule.exact(checkpoint, ServingSettings())
            .slates(*asked)["items"]
            .numpy()
            .astype(str)
            .tolist()
        )

    assert slates(0.0) == [["i0", "i1", "i2", "i3"]] * 2
    assert slates(0.5) == [["i0", "i6", "i1", "i7"], ["i0", "i1", "i2", "i3"]]


def test_neighbours_share_their_audience_and_no_pair_rests_on_one_user():
    users, items = np.array([[0, 0, 1, 1, 2, 2, 2, 3], [0, 1, 0, 1, 0, 2, 2, 2]])
    found = count_neighbours(SimpleNamespace(users=users, items=items, gains=users >= 0), 3)
    cosine = 2 / (6**0.5 + 1)
    np.testing.assert_allclose(found.toarray(), [[0, cosine, 0], [cosine, 0, 0], [0, 0, 0]], 1e-6)
    np.testing.assert_allclose(renumbered(found, np.array([-1, 1, 0])).toarray()[2], [0, cosine, 0], 1e-6)


def test_similar_items_are_the_nearest_that_are_allowed(shop, flavour):
    model, vectors = Recommender(shop.folder / flavour), shop.checkpoint.model.policy.vectors.numpy()[:, :-1]
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    found = model.similar_items(["i3", "stranger", "i8"], k=3, require=["shop=5"], exclude=["i5"])
    assert (
        list(found) == ["item_id", "rank", "similar_id", "score"] and found["rank"].tolist() == [1, 2, 3] * 2
    )
    for item, rows in found.groupby("item_id"):
        cosines = (units @ units[int(item[1:])])[rows.similar_id.str[1:].astype(int)]
        np.testing.assert_allclose(rows.score, 0.2 * cosines, atol=1e-5)
        assert cosines[0] == pytest.approx((units @ units[int(item[1:])])[102::97].max(), abs=1e-5)
    assert model.similar_items(["i9"], k=2).similar_id.tolist() == ["i40", "i41"]
    assert not {"i3", "i7"} & set(model.similar_items(["i3"], k=1000).similar_id)


def test_the_vectors_product_is_the_score(small):
    model = Recommender(small.folder / "scann")
    logs = {"user_id": [1, 1, 2], "item_id": ["i1", "i2", "i3"], "timestamp": 1_700_000_000, "reward": 1}
    asked = {"logs": pd.DataFrame(logs), "context": {"tab": "home"}, "progress": False}
    rows = model.recommend_for(greedy=True, **asked).merge(model.item_vectors(), on="item_id")
    rows = rows.merge(model.user_vectors(**asked), on="user_id")
    np.testing.assert_allclose(list(map(np.dot, rows.vector_x, rows.vector_y)), rows.score, atol=1e-5)
    assert len(rows) == 8
    explained = model.recommend_for(explain=True, seed=0, **asked)
    reasons = {user: set(rows.because.dropna()) for user, rows in explained.groupby("user_id")}
    assert reasons[1] <= {"i1", "i2"} and reasons[2] <= {"i3"} and reasons[1] | reasons[2]


def test_an_explanation_names_the_like_that_the_item_would_miss_most(shop):
    model = Predictor(shop.served["scann"])
    history = [Event("i300"), Event("i301", reward=0), Event("i302"), Event("i303", reward=-1), Event("i5")]
    (slate,) = model.recommend([history], greedy=True)
    (reasons,) = model.explain([history], [slate])
    without = {x.item: [other for other in history if other != x] for x in history if x.reward > 0}
    ranked = model.recommend(list(without.values()), greedy=True, include=items_of(slate))
    for place, reason in zip(slate, reasons, strict=True):
        scores = {
            item: {x.item: x.score for x in each}[place.item]
            for item, each in zip(without, ranked, strict=True)
        }
        assert reason == min(scores, key=scores.get)
    assert model.explain([[]], [["i1"]]) == [[None]]
