"""The slots that go to uncertain items."""

import numpy as np
import pytest
import tensorflow as tf
from support import random_checkpoint

from topk_reinforce.serving.export import exploration
from topk_reinforce.serving.export.module import SlateModule
from topk_reinforce.serving.export.request import default_request
from topk_reinforce.serving.settings import ServingSettings

ITEMS, UNSURE, HOPELESS = 300, range(100, 140), range(280, 300)


@pytest.fixture(scope="module")
def module():
    """Scores fall with the row. Most are well known, and the last are unknown but far behind."""
    checkpoint = random_checkpoint(ITEMS, scale=0.01)
    checkpoint.model.policy.set_biases(-np.arange(ITEMS) / 20 - 50 * (np.arange(ITEMS) >= HOPELESS[0]))
    checkpoint.uncertainty = np.where(np.isin(np.arange(ITEMS), [*UNSURE, *HOPELESS, 12]), 3, 0.02)
    queries = checkpoint.model.policy.queries(np.zeros((4, 8), "f4"), np.zeros((4, 0), np.int32)).numpy()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(exploration, "POOL_SIZE", 64)
        return SlateModule.exact(checkpoint, ServingSettings(k=8, candidates=20, explore=0.1), queries)


def request_of(rows=1, exclude=("",), **inputs):
    request = default_request(tf.fill([rows, 1], ""), 0, False)._replace(
        exclude=tf.constant([exclude] * rows)
    )
    return request._replace(
        **{name: tf.constant([value] * rows, getattr(request, name).dtype) for name, value in inputs.items()}
    )


def chances(module, **inputs):
    found = module.distribution(*request_of(**inputs))
    return np.bincount(found["rows"][0] + 1, found["inclusion"][0], ITEMS + 1)[1:]


@pytest.mark.parametrize("k", [1, 8, 16])
def test_the_stated_share_goes_to_uncertain_items_that_may_yet_win(module, k):
    found = chances(module, k=k, temperature=1e-3 if k < 16 else -1, exclude=["i12"])
    assert found.sum() == pytest.approx(k)
    assert found[UNSURE].sum() == pytest.approx(0.1 * k, rel=0.05)
    assert found[UNSURE[0]] > found[UNSURE[-1]] > 1000 * found[HOPELESS].max()
    assert (found[: 3 * k // 4] == 1).all()


@pytest.mark.parametrize("inputs", [{"temperature": 0}, {"k_greedy": 8}, {"k_greedy": 99}])
def test_a_greedy_slate_tries_nothing(module, inputs):
    assert chances(module, **inputs).tolist() == [1] * 8 + [0] * (ITEMS - 8)


@pytest.mark.parametrize("left", [0, 3, 8, 9])
def test_excluded_items_are_not_tried_and_the_slate_stays_full(module, left):
    found = chances(module, exclude=[f"i{item}" for item in range(left, ITEMS)])
    assert found.sum() == found[:left].sum() == pytest.approx(min(left, 8))


def test_each_item_is_served_as_often_as_its_propensity_says(module):
    draws, expected = 10_000, chances(module)
    slates = module.slates(*request_of(draws, seed=1))
    items = np.char.lstrip(slates["items"].numpy().astype(str), "i").astype(int)
    assert (np.diff(np.sort(items)) > 0).all()
    np.testing.assert_allclose(slates["propensities"], expected[items], rtol=1e-6)
    errors = np.bincount(items.ravel(), minlength=ITEMS) - draws * expected
    assert (np.abs(errors) <= 4 * np.sqrt(draws * expected * (1 - expected)) + 1).all()


def test_a_slate_with_several_trials_is_best_first(module):
    slates = module.slates(*request_of(50, k=40, k_greedy=0, seed=1))
    assert (np.diff(slates["scores"]) <= 0).all()


def test_a_row_does_not_depend_on_its_neighbours_k_and_may_ask_for_nothing(module):
    request = request_of(4)._replace(k=tf.constant([8, 0, 100, 10**6]), k_greedy=tf.constant([0, -1, 0, -1]))
    found = module.distribution(*request)
    np.testing.assert_allclose(np.sum(found["inclusion"], axis=1), [8, 0, 100, ITEMS], atol=1e-9)
    assert np.max(found["inclusion"]) <= 1 + 1e-9
    first = np.bincount(found["rows"][0] + 1, found["inclusion"][0], ITEMS + 1)[1:]
    np.testing.assert_allclose(first, chances(module, k=8, k_greedy=0), atol=1e-6)
