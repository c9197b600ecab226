"""An item that impressions cannot place borrows the spectral vector of those with its features."""

import numpy as np
import pytest

from topk_reinforce.models.data.features import ItemFeatures
from topk_reinforce.models.priors.placement import placed_shares, predicted_by_features

ITEMS, NEW, KINDS = 2000, 100, 4
KIND = np.arange(ITEMS) % KINDS


def as_tokens(tokens):
    names = list(map(str, range(tokens.max() + 1)))
    return ItemFeatures(names, np.arange(ITEMS + 1), tokens, np.ones(ITEMS), np.zeros((ITEMS, 0), "f4"))


def as_vectors(tokens):
    vectors = np.eye(tokens.max() + 1, dtype="f4")[tokens]
    names, none = list(map(str, range(vectors.shape[1]))), np.zeros(0, int)
    return ItemFeatures(names, np.zeros(ITEMS + 1, int), none, none, vectors)


def filled(features, new=NEW):
    vectors = (np.eye(KINDS, dtype="f4")[KIND] - 1 / KINDS) * (np.arange(ITEMS) >= new)[:, None]
    placed = placed_shares(vectors)
    return vectors + (1 - placed[:, None]) * predicted_by_features(vectors, placed, features)


@pytest.mark.parametrize("form", [as_tokens, as_vectors])
def test_a_new_item_gets_the_vector_of_its_kind_and_the_others_keep_theirs(form):
    np.testing.assert_allclose(filled(form(KIND)), np.eye(KINDS)[KIND] - 1 / KINDS, atol=0.01)


@pytest.mark.parametrize("form", [as_tokens, as_vectors])
def test_features_that_say_nothing_of_tastes_add_almost_nothing(form):
    brands = np.random.default_rng(0).integers(400, size=ITEMS)
    assert np.abs(filled(form(brands))[:NEW]).max() < 0.05


def test_nothing_is_added_when_no_item_is_placed():
    assert not filled(as_tokens(KIND), new=ITEMS).any()
