"""An item with no impressions is recommended to those who like its kind."""

import numpy as np
import pandas as pd
import pytest
from support import log_frame

from topk_reinforce.models.settings import LossSettings, ModelSettings, TrainingSettings
from topk_reinforce.models.training.loop import Training, new_model
from topk_reinforce.serving.export.module import SlateModule
from topk_reinforce.serving.settings import ServingSettings
from topk_reinforce.simulation.production import ProductionWorld, Service

KINDS, SHOWN = 3, 30


@pytest.mark.parametrize(("column", "correction"), [("kind", "none"), ("vector", "top_k")])
def test_features_place_an_item_that_was_never_shown(ingest, tmp_path, column, correction):
    random, items = np.random.default_rng(0), np.arange(SHOWN + KINDS)
    vectors = np.eye(KINDS)[items % KINDS] + random.normal(0, 0.1, (len(items), KINDS))
    catalogue = pd.DataFrame({"item_id": items, "kind": items % KINDS, "vector": list(vectors)})
    catalogue[["item_id", column]].to_parquet(tmp_path / "items.parquet")
    rows = [
        (user, item, time, int(item % KINDS == user % KINDS))
        for user in range(200)
        for time, item in enumerate(random.permutation(SHOWN)[:15])
    ]
    corpus = ingest(log_frame(*rows), f"catalogue.path={tmp_path / 'items.parquet'}")
    checkpoint = new_model(corpus, ModelSettings(dimensions=8), LossSettings(correction=correction), seed=0)
    Training(checkpoint, corpus, TrainingSettings(epochs=4), seed=0).run(validator=None)

    module = SlateModule.exact(checkpoint, ServingSettings(k=9, k_greedy=9))
    slates = module.serving_default([[str(kind), str(kind + KINDS)] for kind in range(KINDS)])["items"]
    new = [[item for item in slate if item >= SHOWN] for slate in slates.numpy().astype(int)]
    assert new == [[SHOWN + kind] for kind in range(KINDS)]


def test_features_place_it_where_what_was_shown_already_places_all_the_others(ingest, tmp_path):
    world = ProductionWorld(Service(items=600, users=200, dimensions=6, pool=60), seed=0)
    logs, new = world.collect_logs(), world.item_ids[:120]
    logs = logs[~logs.item_id.isin(new)]
    pd.DataFrame({"item_id": world.item_ids, "kind": world.topic}).to_parquet(tmp_path / "items.parquet")
    corpus = ingest(logs, f"catalogue.path={tmp_path / 'items.parquet'}")
    checkpoint = new_model(corpus, ModelSettings(), LossSettings(), seed=0)
    Training(checkpoint, corpus, TrainingSettings(epochs=1), seed=0).run(validator=None)

    # For each topic, a user who has clicked its ten most shown items.
    shown = pd.Index(world.item_ids).get_indexer(logs.item_id.value_counts().index)
    histories = [world.item_ids[shown[world.topic[shown] == topic][:10]].tolist() for topic in range(6)]
    module = SlateModule.exact(checkpoint, ServingSettings(k=500, k_greedy=500, candidates=600))
    slates = module.serving_default(histories)["items"].numpy().astype(str)
    best = [pd.Index(world.item_ids).get_indexer(slate[np.isin(slate, new)][:5]) for slate in slates]
    assert world.topic[np.array(best)].tolist() == [[topic] * 5 for topic in range(6)]
