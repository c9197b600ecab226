"""Point 7 of the maths, that what is served is what was trained, and the slates' promises."""

import numpy as np
import pytest
import tensorflow as tf

from topk_reinforce.common.errors import InputError
from topk_reinforce.models.data.batches import History
from topk_reinforce.models.layers.windows import Past
from topk_reinforce.serving import Event, Recommender
from topk_reinforce.serving.export.request import default_request


def recommend(served, histories, **inputs):
    request = default_request(tf.constant(histories), len(served.manifest.contexts), False).signature_inputs()
    for name, value in inputs.items():
        value = [value] * len(histories) if np.isscalar(value) else value
        request[name] = tf.constant(value, request[name].dtype)
    outputs = {
        name: value.numpy() for name, value in served.module.signatures["recommend"](**request).items()
    }
    return {**outputs, "items": outputs["items"].astype(str)}


def trained_logits(checkpoint, items, times, contexts, context):
    """From the weights, with the temperature and the bias written out."""
    model = checkpoint.model
    history = History(
        tf.constant([items]),
        tf.constant([times], tf.int64),
        tf.constant([contexts], tf.int32),
        tf.ones([1, len(items)]),
    )
    past = Past.of(history, np.int32([0]), np.int32([len(items)]), np.zeros(1, int))
    state = model.encoder.states(past)[0].numpy() + sum(
        model.policy.contexts.table.numpy()[row] for row in context
    )
    vectors = model.policy.vectors.numpy()
    repeats = model.repeat.numpy() * np.isin(np.arange(len(vectors)), items)
    return (vectors[:, :-1] @ state + vectors[:, -1] + repeats) / checkpoint.card.model.temperature


def test_served_scores_are_the_trained_logits(small, flavour):
    slate = recommend(
        small.served[flavour],
        [["i9", "i1", "unknown", "i2", "i3", ""]],
        history_times=[[1000, 2000, 2500, 9000, 500_000, 0]],
        history_contexts=[[["home"], ["search"], ["home"], ["home"], ["never seen"], [""]]],
        context=[["search"]],
        allow_repeats=True,
        k=10,
    )
    # The model takes three events: the latest that it knows.
    logits = trained_logits(small.checkpoint, [1, 2, 3], [2000, 9000, 500_000], [[1], [0], [-1]], [1])
    assert slate["items"][0].tolist() == [f"i{item}" for item in np.argsort(-logits)]
    np.testing.assert_allclose(slate["scores"][0], np.sort(logits)[::-1], atol=1e-5)


def test_approximate_indexes_serve_exact_scores_too(large, flavour):
    slate = recommend(large.served[flavour], [["i5", "i6"]])
    logits = trained_logits(large.checkpoint, [5, 6], [0, 0], [[], []], [])
    np.testing.assert_allclose(
        slate["scores"][0], logits[[int(item[1:]) for item in slate["items"][0]]], atol=1e-5
    )


def test_both_exports_give_the_same_slates(small):
    histories = [["i1", "i2"], ["i3", ""], ["", ""]]
    scann, portable = (
        recommend(small.served[name], histories, seed=[1, 2, 3]) for name in ("scann", "portable")
    )
    assert scann["items"].tolist() == portable["items"].tolist()
    np.testing.assert_allclose(scann["propensities"], portable["propensities"], rtol=1e-4)


@pytest.mark.parametrize("history", [[], [""], ["never seen", ""]])
def test_an_empty_or_unknown_history_gets_the_items_with_the_best_bias(small, flavour, history):
    signature = small.served[flavour].module.signatures["serving_default"]
    slate = signature(history=tf.constant([history], tf.string))["items"].numpy()[0]
    assert slate[0].decode() == f"i{small.checkpoint.model.policy.vectors.numpy()[:, -1].argmax()}"
    assert len(set(slate) - {b""}) == 4


def test_a_slate_is_padded_only_when_too_few_items_are_allowed(small, flavour):
    seen = [f"i{item}" for item in range(10)]
    slates = recommend(small.served[flavour], [seen, [*seen[:8], "", ""], [""] * 10], k=[4, 4, 2])
    assert (slates["items"] != "").sum(axis=1).tolist() == [0, 2, 2]
    assert set(slates["items"][1]) == {"i8", "i9", ""}
    assert slates["propensities"][1].tolist() == [1, 1, 0, 0]
    assert np.isfinite(slates["scores"]).all()


@pytest.mark.parametrize("allowed", [3000, 10, 4])
def test_no_exclusion_list_is_too_long(large, flavour, allowed):
    logits = trained_logits(large.checkpoint, [5], [0], [[]], [])
    ranking = [f"i{item}" for item in np.argsort(-logits) if item not in (0, 5, 17)]
    slates = recommend(large.served[flavour], [["i5"]], exclude=[ranking[:-allowed]], k_greedy=10)
    assert [item for item in slates["items"][0] if item] == ranking[-allowed:][:10]


def test_blocked_items_are_never_served_but_still_move_the_state(large, flavour):
    slates = recommend(large.served[flavour], [["i17"], [""]], k=10**9, allow_repeats=True)
    assert set(slates["items"][0]) == {f"i{item}" for item in range(6000)} - {"i0", "i17"}
    assert slates["items"][0].tolist() != slates["items"][1].tolist()


@pytest.mark.parametrize("temperature", [50.0, 0.7, 0.15], ids=["flat", "trained", "peaked"])
def test_over_20000_draws_each_item_is_served_as_often_as_its_propensity_says(small, flavour, temperature):
    slates = recommend(small.served[flavour], [["i1"]] * 20_000, temperature=temperature, seed=5)
    items, first, counts = np.unique(slates["items"], return_index=True, return_counts=True)
    propensities = slates["propensities"].ravel()[first]
    assert "i1" not in items
    assert (
        np.abs(counts - 20_000 * propensities) <= 4 * np.sqrt(20_000 * propensities * (1 - propensities)) + 1
    ).all()
    assert all(len(set(slate)) == 4 for slate in slates["items"])


def test_each_row_has_its_own_settings(small, flavour):
    slates = recommend(
        small.served[flavour], [["i1"]] * 4, k=[5, 5, 5, 2], k_greedy=[0, 0, 3, 2], temperature=[0, 7, 7, -1]
    )
    assert (slates["propensities"] == 1).sum(axis=1).tolist() == [5, 0, 3, 2]
    assert slates["scores"][2, 0] == pytest.approx(slates["scores"][3, 0] / 10, rel=1e-5)


def test_a_batch_may_be_empty(large, flavour):
    slates = large.served[flavour].module.signatures["serving_default"](history=tf.zeros([0, 3], tf.string))
    assert slates["items"].shape[0] == 0


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"k": [3]}, "one row for each"),
        ({"history_times": [[1], [2]]}, "one entry"),
        ({"temperature": np.nan}, "finite"),
    ],
)
def test_inputs_that_disagree_are_refused(small, inputs, message):
    with pytest.raises(tf.errors.InvalidArgumentError, match=message):
        recommend(small.served["portable"], [["i1", "i2"]] * 2, **inputs)


def test_the_recommender_keeps_users_apart_and_passes_times_and_contexts(small):
    recommender = Recommender(small.folder / "scann")
    events = [Event("i1", 2000, {"tab": "search"}), Event("i2", 9000)]
    slates = recommender.recommend(
        [events, [], ["i4"]], k=2, greedy=True, context={"tab": "home"}, exclude=["i3"]
    )
    logits = trained_logits(small.checkpoint, [1, 2], [2000, 9000], [[1], [-1]], [0])
    logits[[1, 2, 3]] = -np.inf
    assert [place.item for place in slates[0]] == [f"i{item}" for item in np.argsort(-logits)[:2]]
    assert slates[0][0].score == pytest.approx(logits.max(), abs=1e-5)
    assert recommender.recommend([["i1"]] * 9, seed=1) == recommender.recommend([["i1"]] * 9, seed=1)
    with pytest.raises(InputError, match=r"no context 'page'\. It has: tab"):
        recommender.recommend([[]], context={"page": "x"})
    with pytest.raises(InputError, match="lists of ids"):
        recommender.recommend(["i1"])
