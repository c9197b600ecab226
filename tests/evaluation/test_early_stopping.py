import numpy as np
import pytest

from topk_reinforce.evaluation import early_stopping
from topk_reinforce.models.settings import LossSettings, ModelSettings
from topk_reinforce.models.training.loop import new_model
from topk_reinforce.serving.settings import ServingSettings


def test_a_validator_with_an_index_follows_the_model_as_the_exact_one_does(ingest, random_logs, monkeypatch):
    corpus = ingest(random_logs, "split.holdout=0.5")
    checkpoint = new_model(corpus, ModelSettings(dimensions=4), LossSettings(correction="none"), seed=0)
    exact = early_stopping.make_validator(checkpoint, corpus, ServingSettings())
    monkeypatch.setattr(early_stopping, "MIN_ITEMS_TO_INDEX", 1)
    indexed = early_stopping.make_validator(checkpoint, corpus, ServingSettings())
    before = indexed.judge()[0]
    checkpoint.model.policy.set_biases(np.arange(40.0))
    assert before != indexed.judge()[0] == pytest.approx(exact.judge()[0])
