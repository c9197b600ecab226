import logging

import numpy as np
import pytest

from topk_reinforce.models.settings import LossSettings, ModelSettings, TrainingSettings
from topk_reinforce.models.training import backup
from topk_reinforce.models.training.loop import Training, new_model

SETTINGS = TrainingSettings(epochs=4)


class CutOffError(Exception):
    pass


class PrefersTheFirst:
    """Like the real validators, it remembers the best that it has seen."""

    def __init__(self, model):
        self.model, self.first = model, None

    def judge(self):
        score = float(np.sum(self.model.policy.vectors))
        is_first, self.first = self.first is None, self.first or score
        return score - self.first, "better" if is_first else "worse"


def fit(corpus, folder):
    checkpoint = new_model(corpus, ModelSettings(dimensions=4), LossSettings(), seed=0)
    log = Training(checkpoint, corpus, SETTINGS, 0).run(PrefersTheFirst(checkpoint.model), None, str(folder))
    scores = [epoch.get("validation") for epoch in log.epochs]
    return np.concatenate([weights.ravel() for weights in checkpoint.model.get_weights()]), scores, log


def test_training_cut_off_in_mid_epoch_ends_as_if_it_had_not_been(ingest, random_logs, tmp_path, caplog):
    corpus = ingest(random_logs[:300])
    weights, scores, log = fit(corpus, tmp_path / "whole")
    saves, save, cut = [], backup.Backup.save, f"file://{tmp_path}/cut"  # As in a bucket.

    def save_until_the_third_epoch(self, position):
        save(self, position)
        saves.append(position)
        if len(saves) == log.steps * 5 // 8:
            raise CutOffError

    with pytest.MonkeyPatch.context() as patch, pytest.raises(CutOffError):
        patch.setattr(backup, "SECONDS_BETWEEN_SAVES", 0)
        patch.setattr(backup.Backup, "save", save_until_the_third_epoch)
        fit(corpus, cut)
    with caplog.at_level(logging.WARNING):
        resumed, resumed_scores, resumed_log = fit(corpus, cut)
    assert f"goes on from step {len(saves)}." in caplog.text
    np.testing.assert_array_equal(resumed, weights)
    assert (resumed_scores, resumed_log.best_epoch, resumed_log.steps) == (scores, 1, log.steps)

    (data,) = (tmp_path / "cut").glob("*.data*")
    data.write_bytes(data.read_bytes()[::-1])
    np.testing.assert_array_equal(fit(corpus, cut)[0], weights)
    assert "is damaged, so training starts over" in caplog.text
