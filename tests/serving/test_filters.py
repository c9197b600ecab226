"""`require` and `include`, against a search of every item in Python."""

from collections import Counter

import numpy as np
import pytest
from examples import answers, example, items_of

from topk_reinforce.common.errors import InputError
from topk_reinforce.serving.arguments import terms_of
from topk_reinforce.serving.predictor import Predictor

FILTERS = [
    ["half=0"],
    ["side=True"],
    ["shop=5"],
    ["rare=2"],
    ["rare=2", "rare=700", "rare=nothing"],
    ["tag=1", "tag=6", "tag=1"],
    ["half=1", "side=False", "tag=2", "tag=3"],
    ["shop=5", "shop=6", "half=0"],
    ["half=0", "rare=nothing"],
    ["half=0", "half=1"],
    ["side!=True"],
    ["tag != 1", "tag!=2", "half=0", "rare!=nothing"],
    ["shop=5", "side!=False"],
    ["half!=0", "half!=1"],
]


def matching(shop, require):
    barred = {term.replace("!", "").replace(" ", "") for term in require if "!" in term}
    columns = {term.partition("=")[0] for term in require if "!" not in term}
    return {
        f"i{item}"
        for item, held in enumerate(shop.terms)
        if item != 7
        and not held & barred
        and {term.partition("=")[0] for term in held.intersection(require)} == columns
    }


@pytest.fixture(scope="module")
def rankings(shop):
    """Of every item, for the users who liked one item each."""
    histories = [[f"i{item}"] for item in range(100, 160)]
    slates = Predictor(shop.served["portable"]).recommend(histories, k=6000, greedy=True)
    return histories, list(map(items_of, slates))


@pytest.mark.parametrize("require", FILTERS, ids=" ".join)
def test_a_slate_is_full_of_the_best_items_that_match(shop, flavour, rankings, require):
    (histories, rankings), allowed, found = rankings, matching(shop, require), []
    slates = Predictor(shop.served[flavour]).recommend(histories, k=40, greedy=True, require=require)
    for slate, ranking in zip(map(items_of, slates), rankings, strict=True):
        best = [item for item in ranking if item in allowed][:40]
        assert len(set(slate)) == len(slate) == len(best) and set(slate) <= allowed
        found += [item in slate for item in best]
    assert sum(found) >= (0.94 if len(allowed) > 200 else 1) * len(found)


@pytest.mark.parametrize(
    "restriction",
    [
        {"require": ["half=0"]},
        {"require": ["shop=5"]},
        {"include": [f"i{item}" for item in range(0, 900, 9)]},
    ],
    ids=["wide", "narrow", "listed"],
)
def test_sampled_and_explored_items_match_too_as_often_as_their_propensities_say(shop, flavour, restriction):
    draws, allowed = 1500, set(restriction.get("include") or matching(shop, restriction["require"]))
    slates = Predictor(shop.served[flavour]).recommend([["i1"]] * draws, seed=0, **restriction)
    counts = Counter(place.item for slate in slates for place in slate)
    chances = {place.item: place.propensity for slate in slates for place in slate}
    assert set(counts) <= allowed and sum(counts.values()) == 10 * draws
    (candidates,) = Predictor(shop.served[flavour]).recommend([["i1"]], k=40, greedy=True, **restriction)
    assert set(counts) - set(items_of(candidates)), "the pool takes part"
    assert sum(chances.values()) == pytest.approx(10, abs=0.1)
    for item, chance in chances.items():
        assert abs(counts[item] - draws * chance) <= 4 * np.sqrt(draws * chance * (1 - chance)) + 2


def test_a_list_is_ranked_without_what_is_unknown_seen_excluded_withheld_or_filtered_out(
    shop, flavour, rankings
):
    listed = ["i2", "i4", "i2", "stranger", "i100", "i6", "i7", "i9", "i5000"]
    recommend = Predictor(shop.served[flavour]).recommend
    (slate,) = recommend([["i100"]], include=listed, exclude=["i6"])
    assert items_of(slate) == [item for item in rankings[1][0] if item in ("i2", "i4", "i9", "i5000")]
    assert {place.propensity for place in slate} == {1}
    assert items_of(recommend([["i100"]], include=listed, require={"half": 1})[0]) == ["i9"]
    assert recommend([[]], include=["stranger"]) == recommend([[]], include=[]) == [[]]


def test_exact_search_takes_a_restriction_for_each_row(small, flavour):
    rows = [example(k=10, **each) for each in ({"require": "odd=1"}, {}, {"include": ["i2", "i3"]})]
    odd, every, listed = map(items_of, answers(small.served[flavour], rows))
    assert odd == [item for item in every if int(item[1:]) % 2]
    assert listed == [item for item in every if item in ("i2", "i3")]


def test_a_column_that_is_no_filter_is_an_error(small, large):
    with pytest.raises(InputError, match=r"cannot filter on 'shop'\. Its filters are: odd\."):
        Predictor(small.served["scann"]).recommend([[]], require={"shop": 1}, include=[])
    with pytest.raises(InputError, match="filters are: none"):
        Predictor(large.served["scann"]).recommend([[]], require="odd=1")
    with pytest.raises(InputError, match="column=value"):
        terms_of(["odd"])


def test_a_column_with_no_values_matches_nothing(small):
    assert terms_of({"a": ["x=y", 2.0], "b": "z"}) == ["a=x=y", "a=2", "b=z"]
    assert Predictor(small.served["scann"]).recommend([[]], require={"odd": []}) == [[]]
