from types import SimpleNamespace

import numpy as np
import pytest
from support import random_checkpoint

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


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """Ten items, and everything that could be lost on the way to serving."""
    checkpoint = random_checkpoint(10, {"tab": ["home", "search"]}, history=3, temperature=0.7)
    return exported(tmp_path_factory.mktemp("small"), checkpoint, ServingSettings(k=4, k_greedy=1))


@pytest.fixture(scope="session")
def large(tmp_path_factory):
    """Enough items for approximate indexes."""
    serving = ServingSettings(k=10, candidates=40)
    return exported(tmp_path_factory.mktemp("large"), random_checkpoint(6000), serving, blocked={"i0", "i17"})


@pytest.fixture(params=FLAVOURS)
def flavour(request):
    return request.param
