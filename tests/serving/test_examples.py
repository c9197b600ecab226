"""The signature that can grow, and be batched."""

import numpy as np
import pytest
import tensorflow as tf
from examples import answers, assert_same_slate, example, items_of, slates_in

from topk_reinforce.serving import Event
from topk_reinforce.serving.export.request import default_request
from topk_reinforce.serving.limits import reason_in
from topk_reinforce.serving.predictor import Predictor


def merged_as_by_tf_serving(tasks, batch_size):
    """As its batching_session.cc does, with pad_variable_length_inputs and allowed_batch_sizes.

    A task is padded with its first element, and the batch with the first row of the last task.
    """
    widest = np.max([task.shape[1:] for task in tasks], axis=0).astype(int).tolist()
    padded = [np.full([len(task), *widest], task.flat[0], object) for task in tasks]
    for target, task in zip(padded, tasks, strict=True):
        target[tuple(map(slice, task.shape))] = task
    return np.concatenate([*padded, *[padded[-1][:1]] * (batch_size - sum(map(len, tasks)))])


def random_example(random, items, terms):
    def ids(most):
        return [f"i{item}" for item in random.integers(items + 2, size=random.integers(most))]

    history = ids(70)
    optional = {
        "history_times": np.sort(random.integers(1, 10**9, len(history))),
        "history_rewards": random.choice([1.0, -1, 0], len(history)),
        "exclude": ids(900),
        "include": ids(300),
        "require": random.choice(terms, random.integers(3)),
        "request_time": random.integers(2 * 10**9),
        "allow_repeats": 1,
        "k": random.integers(90),
        "k_greedy": random.integers(9),
        "temperature": random.choice([0, 0.3, 4]),
    }
    chosen = {
        name: values for name, values in optional.items() if len(np.ravel(values)) and random.random() < 0.3
    }
    return example(history=history, seed=random.integers(3), **chosen)


@pytest.mark.parametrize(
    ("model", "items", "terms"),
    [("small", 10, ["odd=0", "odd=1"]), ("shop", 6000, ["half=0", "side=True", "shop=3", "tag=1", "rare=9"])],
)
def test_in_any_batch_of_tf_serving_a_row_gets_the_slate_that_it_gets_alone(
    request, flavour, model, items, terms
):
    served, random = request.getfixturevalue(model).served[flavour], np.random.default_rng(0)
    for _ in range(4):
        sizes = random.integers(1, 5, 12)
        tasks = [np.array([random_example(random, items, terms) for _ in range(n)], object) for n in sizes]
        together = answers(served, merged_as_by_tf_serving(tasks, 64))
        for row, slate in zip(np.concatenate(tasks), together, strict=False):
            assert_same_slate(slate, answers(served, [row])[0])


def test_the_same_batching_changes_the_slates_of_a_padded_history(shop):
    signature, short = shop.served["portable"].module.signatures["serving_default"], np.array([["i1", "i2"]])
    merged = merged_as_by_tf_serving([short, np.array([["i3"] * 9])], 2)
    alone, batched = (
        signature(history=tf.constant(rows))["scores"].numpy()[0, 0] for rows in (short, merged)
    )
    assert alone != pytest.approx(batched, abs=0.01)


def test_each_feature_means_what_the_input_of_recommend_does(shop, flavour):
    inputs = {
        "history": ["i1", "unknown", "i2"],
        "history_times": [1000, 5000, 900_000],
        "history_contexts": [["home", "desk"], ["", ""], ["search", "phone"]],
        "context": ["search", "desk"],
        "exclude": ["i3"],
        "allow_repeats": True,
        "k": 12,
        "k_greedy": 2,
        "temperature": 2.0,
        "seed": 5,
    }
    served, blank = shop.served[flavour], default_request(tf.constant([[""]]), 2, False)
    tensors = {name: tf.constant([inputs[name]], x.dtype) for name, x in blank.signature_inputs().items()}
    (expected,) = slates_in(served.module.signatures["recommend"](**tensors))
    named = {
        "context_columns": ["device", "tab"],
        "context": inputs["context"][::-1],
        "history_contexts": [values[::-1] for values in inputs["history_contexts"]],
    }
    for slate in answers(served, [example(**inputs, user_id="ann"), example(**inputs | named)]):
        assert_same_slate(slate, expected)


def test_rewards_mean_what_they_do_in_the_library_and_nothing_is_required(small):
    served, rewards = small.served["scann"], {"i1": 2.0, "i2": -1.0, "i3": 0.0}
    rows = [example(history=list(rewards), history_rewards=list(rewards.values()), temperature=0.0, k=9), b""]
    events = [Event(item, reward=reward) for item, reward in rewards.items()]
    slate, of_nobody = answers(served, rows)
    assert_same_slate(slate, Predictor(served).recommend([events], greedy=True, k=9)[0])
    assert ("i3" in items_of(slate), len(of_nobody), answers(served, [])) == (True, 4, [])


REFUSED = {
    "history is over the limit of 10000": example(history=["a"] * 10_001),
    "exclude is over the limit": example(exclude=["a"] * 10_001),
    "include is over the limit": example(include=["a"] * 10_001),
    "require is over the limit of 256": example(require=["odd=1"] * 257),
    "k is over the limit of 1000": example(k=2**32 + 1),
    "over the limit of 1048576 bytes": example(history=["a" * 2**20]),
    "one entry for each entry of history": example(history=["a", "b"], history_times=[1]),
    "must be finite": example(temperature=np.nan),
    "one value for each context column": example(context=["home", "search"]),
    "the model lacks. It has: tab.": example(context_columns=["page"], context=["x"]),
    "can filter on: odd. It was given: shop=1": example(require=["odd=1", "shop=1"]),
    "It was given: odd": example(require=["odd"]),
    "feature history has the wrong type": example(history=[1, 2]),
    "feature temperature has the wrong type": example(temperature=1),
    "feature k has the wrong type or number": example(k=[1, 2]),
    "not a serialised tf.Example": b"not one",
    "This is a trajectory": example(history_item=["i1"], history_length=[0]),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_a_malformed_or_oversized_example_is_refused_with_its_reason(small, reason):
    with pytest.raises(tf.errors.InvalidArgumentError) as caught:
        answers(small.served["portable"], [b"", REFUSED[reason]])
    assert reason in reason_in(caught.value.message)


def test_one_long_row_cannot_inflate_a_large_batch(small):
    with pytest.raises(tf.errors.InvalidArgumentError, match="rows times their longest lists"):
        answers(small.served["portable"], [b""] * 1000 + [example(history=["a"] * 10_000)])
