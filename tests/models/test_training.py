import gc
import json
import weakref
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
from support import log_frame, one_user_batch, random_checkpoint

from topk_reinforce.common.errors import InputError, TrainingDivergedError
from topk_reinforce.evaluation.early_stopping import make_validator
from topk_reinforce.models import blocks
from topk_reinforce.models.checkpoint import Checkpoint
from topk_reinforce.models.settings import LossSettings, ModelSettings, TrainingSettings
from topk_reinforce.models.training import loop
from topk_reinforce.models.training.averaging import Average
from topk_reinforce.models.training.loop import Training, new_model
from topk_reinforce.models.training.optimizer import Optimizer
from topk_reinforce.serving.settings import ServingSettings

LOSS = LossSettings(softmax="sampled", negatives=16)


def fit(corpus, seed=0, validator=None, folder=None, cell="cfn", **settings):
    checkpoint = new_model(corpus, ModelSettings(dimensions=4, cell=cell), LOSS, seed)
    validator = validator and validator(checkpoint.model)
    log = Training(checkpoint, corpus, TrainingSettings(**{"epochs": 1, **settings}), seed).run(
        validator, folder
    )
    return np.concatenate([np.ravel(weights) for weights in checkpoint.model.trainable_variables]), log


def test_the_seed_fixes_the_model_and_the_rewards_unit_does_not_matter(ingest, random_logs):
    corpus = ingest(random_logs, "columns.context=tab")
    weights, _ = fit(corpus)
    np.testing.assert_array_equal(weights, fit(corpus)[0])
    assert not np.allclose(weights, fit(corpus, seed=1)[0])
    in_milliseconds = ingest(random_logs.assign(reward=random_logs.reward * 60_000), "columns.context=tab")
    np.testing.assert_allclose(weights, fit(in_milliseconds)[0], atol=1e-3)


def test_training_stops_after_its_patience_and_keeps_the_last_epoch_that_is_as_good_as_the_best(
    ingest, random_logs, tmp_path
):
    snapshots, models = [], []

    def learned(model):
        """The policy's biases are solved for once the weights are chosen."""
        others = [each for each in model.trainable_variables if each is not model.policy.vectors]
        return np.concatenate([np.ravel(each) for each in (model.policy.vectors[:, :-1], *others)])

    class BestAtSecond:
        def __init__(self, model):
            self.model = model
            models.append(model)

        def judge(self):
            snapshots.append(learned(self.model))
            return 0.5, {1: "better", 2: "better", 3: "same"}.get(len(snapshots), "worse")

    folder = tmp_path / "events"
    _, log = fit(ingest(random_logs), 0, BestAtSecond, str(folder), "lstm", epochs=9, patience=2)
    assert ["validation" in epoch for epoch in log.epochs] == [True] * 4
    assert log.best_epoch == 3
    np.testing.assert_array_equal(learned(models[0]), snapshots[2])
    events = tf.compat.v1.train.summary_iterator(str(next(folder.iterdir())))
    assert {value.tag for event in events for value in event.summary.value} == {
        "policy_loss",
        "behaviour_loss",
        "response_loss",
        "weight_mean",
        "capped_share",
        "effective_sample_size",
        "entropy",
        "validation",
    }


@pytest.mark.parametrize("memory", [0, 0.5])
def test_the_average_forgets_the_start_and_leaves_out_an_epoch_that_is_not_kept(memory, monkeypatch):
    monkeypatch.setattr(blocks, "ROWS_AT_ONCE", 2)
    weights = [tf.Variable(100.0), tf.Variable(tf.fill([5, 2], 100.0))]
    average, judged = Average(weights, memory), []

    def values():
        return np.concatenate([np.ravel(weight) for weight in weights])

    for value, is_kept in [(1.0, True), (-50.0, False), (4.0, True)]:
        for weight in weights:
            weight.assign(tf.fill(weight.shape, value))
        average.add_epoch(lambda is_kept=is_kept: judged.append(values()) or is_kept)
        np.testing.assert_allclose(values(), value, rtol=1e-6)
    means = [1, (memory - 50) / (memory + 1), (memory + 4) / (memory + 1)]
    np.testing.assert_allclose(judged, np.outer(means, np.ones(11)), rtol=1e-6)
    average.replace_weights()
    np.testing.assert_allclose(values(), means[-1], rtol=1e-6)


def test_adagrad_keeps_one_sum_for_a_vector_and_one_for_each_bias():
    table = tf.Variable(tf.zeros([3, 4]))
    optimizer = Optimizer({"table": table}, {"other": tf.Variable(0.0)}, TrainingSettings(), width=2)
    halves = tf.constant([[0.5, 3.5, 1.0, 0.0]] * 2)
    optimizer.apply([tf.IndexedSlices(halves, tf.constant([2, 2])), tf.zeros([])])
    np.testing.assert_allclose(optimizer.accumulators["table"], [[1, 1, 1], [1, 1, 1], [26, 5, 1]])
    np.testing.assert_allclose(table[2], -0.1 * np.array([1, 7, 2, 0]) / np.sqrt([26, 26, 5, 1]), rtol=1e-6)
    assert not table[:2].numpy().any()


@pytest.mark.parametrize(
    ("rewards", "given", "expected"),
    [
        ([1], "auto", "none"),
        ([1] * 199 + [0], "auto", "none"),
        ([1] * 9 + [5], "auto", "none"),
        ([1], "top_k", "top_k"),
        ([1] * 9 + [0], "auto", "top_k"),
        ([1] * 9 + [-1], "auto", "top_k"),
        ([0.1, 1, 4, 20], "auto", "top_k"),
    ],
)
def test_only_logs_of_clicks_alone_go_uncorrected_by_default(ingest, rewards, given, expected):
    corpus = ingest(log_frame(*((n % 9, n % 7, n, rewards[n % len(rewards)]) for n in range(200))))
    card = new_model(corpus, ModelSettings(dimensions=2), LossSettings(correction=given), 0).card
    assert card.loss.correction == expected


def test_a_gain_that_is_certain_but_tiny_does_not_prolong_training(ingest, random_logs):
    corpus = ingest(random_logs, "split.holdout=0.5")
    fit = Training(
        new_model(corpus, ModelSettings(dimensions=4), LOSS, 0), corpus, TrainingSettings(), 0
    ).held_out

    def judged(nats_a_reward):
        fit._losses = lambda batch: np.bincount(batch.record, nats_a_reward * (batch.returns.numpy() != 0))
        return fit.judge()[1]

    assert [judged(loss) for loss in (1, 0.997, 0.994, 1.1)] == ["better", "same", "better", "worse"]


def test_nothing_keeps_the_weights_alive_after_training(ingest, random_logs):
    corpus = ingest(random_logs[:100])
    checkpoint = new_model(corpus, ModelSettings(dimensions=4), LOSS, seed=0)
    Training(checkpoint, corpus, TrainingSettings(epochs=1), seed=0).run(validator=None)
    handle = weakref.ref(checkpoint.model.behaviour.vectors.handle)
    del checkpoint
    gc.collect()
    assert handle() is None


def test_a_loss_that_is_not_finite_stops_training(ingest, random_logs):
    with pytest.raises(TrainingDivergedError, match=r"not finite in epoch 1.*learning_rate"):
        fit(ingest(random_logs), embedding_learning_rate=1e30)


def test_logs_that_cannot_train_say_why(ingest):
    with pytest.raises(InputError, match=r"Every reward in the logs is zero.*columns\.reward"):
        ingest(log_frame(("u", "a", 1, 0))).check_rewards()
    costs = log_frame(("u", "a", 1, -1), ("u", "b", 2, 0))
    with pytest.raises(InputError, match="No reward in training is positive"):
        ingest(costs).check_rewards()
    assert ingest(costs, "columns.reward_values={-1: 0, 0: 1}").summary.splits["train"].positive_return == 1
    with pytest.raises(InputError, match=r"no propensities.*columns\.propensity"):
        new_model(ingest(log_frame(("u", "a", 1, 1))), ModelSettings(), LossSettings(behaviour="logged"), 0)


@pytest.mark.parametrize("settings", [{"cell": "cfn"}, {"cell": "gru", "item_bias": False}, {"cell": "lstm"}])
def test_a_checkpoint_comes_back_whole(tmp_path, settings):
    saved = random_checkpoint(contexts={"tab": ["a"], "empty": []}, **settings)
    saved.save(str(tmp_path))
    loaded = Checkpoint.load(str(tmp_path))
    batch = one_user_batch([1, 2], [3], [1])
    np.testing.assert_array_equal(loaded.model.states(batch).vectors, saved.model.states(batch).vectors)
    assert (loaded.card, loaded.vocabulary) == (saved.card, saved.vocabulary)
    for ours, theirs in zip(loaded.model.trainable_variables, saved.model.trainable_variables, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_a_newer_format_is_refused_with_the_fix(tmp_path):
    random_checkpoint().save(str(tmp_path))
    card = Path(tmp_path, "model.json")
    card.write_text(json.dumps({**json.loads(card.read_text()), "format_version": 99}))
    with pytest.raises(InputError, match=r"format version 99.*Upgrade"):
        Checkpoint.load(str(tmp_path))


@pytest.mark.parametrize("loss", [{}, {"response": False}, {"correction": "none"}])
def test_training_reads_nothing_of_the_tables_that_it_has_discarded(ingest, random_logs, monkeypatch, loss):
    monkeypatch.setattr(loop, "discard", lambda table: table.assign(tf.fill(table.shape, np.nan)))
    corpus = ingest(random_logs[:600], "split.holdout=0.5")
    checkpoint = new_model(corpus, ModelSettings(dimensions=4), LossSettings(**loss), seed=0)
    training = Training(checkpoint, corpus, TrainingSettings(epochs=1), seed=0)
    log = training.run(make_validator(checkpoint, corpus, ServingSettings(), training.held_out))
    assert np.isfinite(log.epochs[0]["validation"])
    assert all(np.isfinite(weights).all() for weights in checkpoint.model.get_weights())
