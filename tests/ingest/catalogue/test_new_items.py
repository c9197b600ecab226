"""An item with no impressions is recommended to those who like its kind."""

import numpy as np
import pandas as pd
import pytest
from support import log_frame

from topk_reinforce.models.settings import LossSettings, ModelSettings, TrainingSettings
from topk_reinforce.models.training.loop import Training, new_model
from topk_reinforce.serving.export.module import SlateModule
from topk_reinforce.serving.settings import ServingSettings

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
