import dataclasses

import numpy as np
import pytest
from support import counted, random_checkpoint

from topk_reinforce.models.checkpoint import cell_weights, embedding_tables
from topk_reinforce.models.optimizer import ACCUMULATOR_MEMORY, INITIAL_ACCUMULATOR, Optimizer
from topk_reinforce.models.settings import LossSettings, TrainingSettings
from topk_reinforce.models.vocabulary import Vocabulary
from topk_reinforce.models.warm_start import WEIGHT_MEMORY, WarmStart

NEW = {"b": 19, "new": 4, "a": 9}, {"os": ["new", "x"], "tab": ["y"]}


def model_of(counts, contexts, seed):
    checkpoint = random_checkpoint(
        len(counts), contexts, LossSettings(correction="none"), seed=seed, temperature=2
    )
    items = counted(list(counts), np.array(list(counts.values())))
    checkpoint = dataclasses.replace(checkpoint, vocabulary=Vocabulary(items, checkpoint.vocabulary.contexts))
    return checkpoint, Optimizer(checkpoint.model, TrainingSettings())


@pytest.fixture
def started():
    old, old_optimizer = model_of({"a": 9, "retired": 4, "b": 1}, {"tab": ["x", "y"], "os": ["x"]}, seed=0)
    new, optimizer = model_of(*NEW, seed=1)
    random = np.random.default_rng(0)
    for variable in old_optimizer.variables.values():
        variable.assign(random.uniform(2, 9, variable.shape).astype(variable.dtype.as_numpy_dtype))
    WarmStart(old, old_optimizer).apply(new, optimizer, follows_popularity=True)
    return old.model, old_optimizer, new.model, optimizer


def test_embeddings_and_optimiser_state_follow_their_ids(started):
    old, old_optimizer, new, optimizer = started
    moves = {"items": ([2, 0], [0, 2]), "contexts": ([2, 1], [1, 2]), "gaps": ([0, 5], [0, 5])}
    for name, table in embedding_tables(new).items():
        was, now = moves[name.rpartition("_")[2]]
        np.testing.assert_array_equal(
            table.numpy()[now, :8], WEIGHT_MEMORY * embedding_tables(old)[name].numpy()[was, :8]
        )
        learned = old_optimizer.accumulators[name].numpy()[was] - INITIAL_ACCUMULATOR
        np.testing.assert_allclose(
            optimizer.accumulators[name].numpy()[now], INITIAL_ACCUMULATOR + ACCUMULATOR_MEMORY * learned
        )
    assert (optimizer.accumulators["policy_items"].numpy()[1] == INITIAL_ACCUMULATOR).all()
    for name, moment in optimizer.moments.items():
        np.testing.assert_array_equal(moment, old_optimizer.moments[name])
    fresh = cell_weights(model_of(*NEW, seed=1)[0].model)
    for name, weight in cell_weights(new).items():
        np.testing.assert_allclose(weight, (cell_weights(old)[name] + fresh[name]) / 2, atol=1e-6)


@pytest.mark.parametrize("head", ["policy", "behaviour"])
def test_biases_move_with_the_counts_and_a_new_item_starts_at_its_own(started, head):
    old, new = (getattr(model, head) for model in started[::2])
    (a, _, b), biases = (each.vectors.numpy()[:, -1] / each.temperature for each in (old, new))
    a, b = WEIGHT_MEMORY * (a - np.log(10)), WEIGHT_MEMORY * (b - np.log(2))
    np.testing.assert_allclose(biases, np.log([20, 5, 10]) + np.array([b, (a + b) / 2, a]), atol=1e-5)
