from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from support import random_checkpoint

from topk_reinforce.models.data.filters import ItemFilters
from topk_reinforce.models.layers.followers import FollowerCounts
from topk_reinforce.serving.export.exporter import Exporter
from topk_reinforce.serving.releases.loading import ServedModel
from topk_reinforce.serving.releases.manifest import FLAVOURS
from topk_reinforce.serving.settings import IndexSettings, ServingSettings


def exported(folder, checkpoint, serving, **options):
    random = np.random.default_rng(1)
    states = random.normal(0, 0.5, (300, 8)).astype(np.float32)
    queries = checkpoint.model.policy.queries(states, np.zeros((300, 0), np.int32)).numpy()
    Exporter(checkpoint, queries, serving, IndexSettings(exact_below=1000), **options).export(str(folder))
    served = {flavour: ServedModel.load(str(folder / flavour)) for flavour in FLAVOURS}
    return SimpleNamespace(folder=folder, checkpoint=checkpoint, queries=queries, served=served)


def filters_of(terms_by_item, columns):
    terms = sorted({term for held in terms_by_item for term in held})
    codes = {term: code for code, term in enumerate(terms)}
    pairs = [(row, codes[term]) for row, held in enumerate(terms_by_item) for term in held]
    return ItemFilters(columns, terms, *np.array(pairs, np.int32).T)


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """Ten items, and everything that could be lost on the way to serving."""
    checkpoint = random_checkpoint(10, {"tab": ["home", "search"]}, history=3, temperature=0.7)
    filters = filters_of([[f"odd={item % 2}"] for item in range(10)], ["odd"])
    serving = ServingSettings(k=4, k_greedy=1)
    return exported(tmp_path_factory.mktemp("small"), checkpoint, serving, filters=filters)


@pytest.fixture(scope="session")
def large(tmp_path_factory):
    """Enough items for approximate indexes."""
    serving = ServingSettings(k=10, candidates=40)
    return exported(tmp_path_factory.mktemp("large"), random_checkpoint(6000), serving, blocked={"i0", "i17"})


@pytest.fixture(scope="session")
def shop(tmp_path_factory):
    """Approximate indexes, a pool to explore, two contexts, followers, and filters from wide to rare."""
    checkpoint = random_checkpoint(6000, {"tab": ["home", "search"], "device": ["phone", "desk"]})
    checkpoint.uncertainty = np.random.default_rng(0).uniform(0.1, 1, 6000)
    checkpoint.uncertainty[5::97] = 2  # So that the pool has some of a narrow filter's items.
    # Items below 200 lead to the same three, of which one is blocked, and to one of their own.
    leaders = np.arange(200).repeat(4)
    followers = np.where(np.arange(800) % 4, np.tile([0, 7, 3001, 3002], 200), 4000 + leaders)
    checkpoint.followers = FollowerCounts(
        *np.int32([leaders, followers]), *np.float32([[9], [0], [9]]).repeat(800, 1)
    )
    checkpoint.neighbours = sparse.csr_matrix(([1.0, 0.9, 0.5], ([9] * 3, [7, 40, 41])), (6000, 6000))
    checkpoint.model.follower_slopes.assign([9.0] * 4)
    checkpoint.model.ignoring.effects.assign([-0.3, -0.1, -0.2, -0.4])
    # `side` follows the vectors, so for half of the users all the best items are on the other one.
    sides = checkpoint.model.policy.vectors.numpy()[:, 0] > 0
    terms = [
        {f"half={i % 2}", f"shop={i % 97}", f"rare={i // 3}", f"side={side}", f"tag={i % 5}", f"tag={i % 7}"}
        for i, side in enumerate(sides)
    ]
    filters = filters_of(terms, ["half", "shop", "rare", "side", "tag"])
    serving = ServingSettings(k=10, candidates=40, explore=0.2)
    made = exported(tmp_path_factory.mktemp("shop"), checkpoint, serving, filters=filters, blocked={"i7"})
    return SimpleNamespace(**vars(made), terms=terms)


@pytest.fixture(params=FLAVOURS)
def flavour(request):
    return request.param
