import json
from types import SimpleNamespace

import numpy as np
import pytest
import tensorflow as tf
from support import random_checkpoint, random_learner, with_counts

from topk_reinforce.models.data.features import ItemFeatures
from topk_reinforce.models.settings import TrainingSettings
from topk_reinforce.models.training.optimizer import INITIAL_ACCUMULATOR, Optimizer
from topk_reinforce.models.training.state import TrainingState, save_training_state
from topk_reinforce.models.training.warm_start import ACCUMULATOR_MEMORY, WEIGHT_MEMORY, warm_start

OLD = {"a": 9, "retired": 4, "b": 1}, {"tab": ["x", "y"], "os": ["x"]}, ["tag=x", "tag=y"]
NEW = {"b": 19, "new": 4, "a": 9}, {"os": ["new", "x"], "tab": ["y"]}, ["tag=new", "tag=x"]
# The first bias is counted afresh.
LEARNED = np.arange(10) != 8


def model_of(counts, contexts, names, seed, **settings):
    checkpoint = with_counts(random_checkpoint(3, contexts, seed=seed, temperature=2, **settings), counts)
    features = ItemFeatures(names, np.arange(4), np.array([0, 1, 1]), np.ones(3), np.zeros((3, 0)))
    learner = random_learner(checkpoint, seed=seed, features=features)
    optimizer = Optimizer(learner.tables, learner.dense, TrainingSettings(), 8)
    return SimpleNamespace(checkpoint=checkpoint, learner=learner, optimizer=optimizer, names=names)


def start(folder, unread=None, by_entry=False, **old_settings):
    old, new, random = model_of(*OLD, 0, **old_settings), model_of(*NEW, 5), np.random.default_rng(0)
    if by_entry:
        old.optimizer.accumulators = {name: tf.Variable(table) for name, table in old.learner.tables.items()}
    for variable in old.optimizer.variables.values():
        variable.assign(random.uniform(2, 9, variable.shape).astype(variable.dtype.as_numpy_dtype))
    old.checkpoint.save(str(folder))
    save_training_state(old.learner, old.optimizer, old.names, None, f"{folder}/state")
    if by_entry:
        (folder / "state/state.json").write_text(json.dumps({"format_version": 3, "features": old.names}))
    state = TrainingState.load(str(folder), f"{folder}/state")
    warm_start(state, new.checkpoint, new.learner, new.optimizer, new.names, unread)
    return old, new


def test_embeddings_and_optimiser_state_follow_their_ids(tmp_path):
    old, new = start(tmp_path)
    moves = {"items": ([2, 0], [0, 2]), "contexts": ([2, 1], [1, 2]), "gaps": (5, 5), "features": (0, 1)}
    for name, table in new.learner.tables.items():
        was, now = moves[name.rpartition("_")[2]]
        np.testing.assert_array_equal(
            table.numpy()[now, :8], WEIGHT_MEMORY * old.learner.tables[name].numpy()[was, :8]
        )
        learned = old.optimizer.accumulators[name].numpy()[was] - INITIAL_ACCUMULATOR
        np.testing.assert_allclose(
            new.optimizer.accumulators[name].numpy()[now], INITIAL_ACCUMULATOR + ACCUMULATOR_MEMORY * learned
        )
    assert (new.optimizer.accumulators["tower_items"].numpy()[1] == INITIAL_ACCUMULATOR).all()
    for name, moment in new.optimizer.moments.items():
        np.testing.assert_array_equal(moment, old.optimizer.moments[name])
    fresh = model_of(*NEW, 5).learner.dense
    for name, weight in new.learner.dense.items():
        np.testing.assert_allclose(weight, (old.learner.dense[name] + fresh[name]) / 2, atol=1e-6)


def test_an_earlier_formats_sums_for_each_entry_become_one_for_the_vector(tmp_path):
    (a, *_), (*_, now) = (
        each.optimizer.accumulators["tower_items"].numpy() for each in start(tmp_path, by_entry=True)
    )
    learned = np.append(a[:8].mean(), a[8:]) - INITIAL_ACCUMULATOR
    np.testing.assert_allclose(now, INITIAL_ACCUMULATOR + ACCUMULATOR_MEMORY * learned, rtol=1e-6)


def test_what_rows_that_are_gone_have_taught_is_kept_whole_and_does_not_decay(tmp_path):
    old, new = start(tmp_path, unread=np.float32([1, 0, 0.5]))
    (a, _, b), now = (each.learner.tables["tower_items"].numpy() for each in (old, new))
    np.testing.assert_allclose(now[[0, 2]][:, LEARNED], [b[LEARNED], 0.75 * a[LEARNED]], rtol=1e-6)
    np.testing.assert_array_equal(now[:, 8], model_of(*NEW, 5).learner.tables["tower_items"][:, 8])
    tower = new.learner.policy.tower
    with tf.GradientTape() as tape:
        penalty = tower.squared_norm(tf.range(3), tf.ones(3))
    pull = np.abs(tf.convert_to_tensor(tape.gradient(penalty, tower.ids)))[:, LEARNED]
    assert pull[0].max() < 0.01 < pull[2].max()


def test_betas_biases_move_with_the_counts_and_a_new_item_starts_at_its_own(tmp_path):
    (a, _, b), biases = (each.checkpoint.model.behaviour.vectors.numpy()[:, -1] for each in start(tmp_path))
    a, b = WEIGHT_MEMORY * (a - np.log(10)), WEIGHT_MEMORY * (b - np.log(2))
    np.testing.assert_allclose(biases, np.log([20, 5, 10]) + np.array([b, (a + b) / 2, a]), atol=1e-5)


@pytest.mark.parametrize("change", [{"tied": False}, {"latent_cross": False}])
def test_an_encoder_that_is_wired_otherwise_starts_afresh_and_the_items_are_kept(tmp_path, change):
    (old, new), fresh = start(tmp_path, **change), model_of(*NEW, 5)
    np.testing.assert_array_equal(new.learner.dense["cell_0"], fresh.learner.dense["cell_0"])
    before, now = (each.learner.tables["tower_items"].numpy() for each in (old, new))
    np.testing.assert_array_equal(now[0, LEARNED], WEIGHT_MEMORY * before[2, LEARNED])


def test_spectral_vectors_are_turned_to_face_the_old_ones(tmp_path):
    random = np.random.default_rng(0)
    vectors, turn = random.normal(size=(12, 4)).astype("f4"), np.linalg.qr(random.normal(size=(4, 4)))[0]
    checkpoint = random_checkpoint()
    old, new = (
        random_learner(checkpoint, critic={"vectors": each})
        for each in (vectors, vectors @ turn.astype("f4"))
    )
    optimizers = [Optimizer(each.tables, each.dense, TrainingSettings(), 8) for each in (old, new)]
    checkpoint.save(str(tmp_path))
    save_training_state(old, optimizers[0], [], None, f"{tmp_path}/state")
    warm_start(
        TrainingState.load(str(tmp_path), f"{tmp_path}/state"), checkpoint, new, optimizers[1], [], None
    )
    np.testing.assert_allclose(*(each.policy.tower.spectral(np.arange(12)) for each in (old, new)), atol=1e-4)
