import gc

import numpy as np
import pytest
import tensorflow as tf

from topk_reinforce.models import blocks
from topk_reinforce.serving.export.candidates import QueryEncoder
from topk_reinforce.serving.export.request import default_request
from topk_reinforce.serving.indexes.index import BlockwiseIndex
from topk_reinforce.serving.indexes.partitioned_index import PartitionedIndex
from topk_reinforce.serving.indexes.partitions import Partitions
from topk_reinforce.serving.indexes.tuning import GroundTruth, fewest_sufficient
from topk_reinforce.serving.releases.loading import ServedModel


def test_each_index_is_approximate_and_records_that_it_reaches_the_target(large, flavour):
    report = large.served[flavour].manifest.index
    assert report.kind == {"scann": "scann", "portable": "partitioned"}[flavour]
    assert report.settings["probes"] < report.settings["partitions"] / 2
    assert 0.95 <= report.recall < 1
    assert 0.9 * report.exact_mass < report.mass <= report.exact_mass < 1


def test_recall_holds_for_states_that_the_index_was_not_tuned_on(large, flavour):
    rows = np.random.default_rng(2).integers(6000, size=(200, 3))
    request = default_request(
        tf.constant([[f"i{item}" for item in row] for row in rows]), 0, allow_repeats=True
    )
    served = large.served[flavour].module.distribution(*request)["rows"].numpy()
    model = large.checkpoint.model
    logits = QueryEncoder(large.checkpoint)(request).vectors.numpy() @ model.policy.vectors.numpy().T
    exact = np.argsort(-logits, axis=1)[:, :40]
    assert np.mean([len(set(ours) & set(best)) / 40 for ours, best in zip(served, exact, strict=True)]) > 0.9


def test_a_search_for_more_items_opens_more_partitions():
    vectors = np.array([[5.0], [-1], [4], [-2], [-3], [-4]], np.float32)
    index = PartitionedIndex(vectors, Partitions.of(vectors, np.array([0, 1, 0, 1, 1, 1])), 1, tuned_count=1)
    scores, positions = index.search(tf.constant([[1.0], [-1.0]]), tf.constant(3))
    assert positions.numpy().tolist() == [[0, 2, 1], [5, 4, 3]]
    assert scores.numpy().tolist() == [[5, 4, -1], [4, 3, 2]]


def test_recall_and_mass_by_hand():
    vectors = np.log([[1.0], [2], [3], [4]]).astype(np.float32)
    report = GroundTruth(vectors, np.ones((1, 1), np.float32), 2).report("scann", {}, np.log([[4.0, 1]]))
    assert (report.recall, report.mass, report.exact_mass) == pytest.approx((0.5, 0.5, 0.7))


@pytest.mark.parametrize(("target", "expected"), [(0.0, 1), (0.37, 37), (0.9, 90), (0.95, None)])
def test_tuning_finds_the_least_effort_that_is_enough(target, expected):
    assert fewest_sufficient(lambda effort: effort / 100, 90, target) == expected


def test_scanns_copy_of_the_vectors_goes_with_the_model(large):
    served = ServedModel.load(str(large.folder / "scann"))
    (handle,) = [
        part.recreate_handle()
        for part in tf.train.TrackableView(served.module).descendants()
        if hasattr(part, "recreate_handle")
    ]
    del served
    gc.collect()
    with pytest.raises(tf.errors.NotFoundError):
        tf.raw_ops.DestroyResourceOp(resource=handle, ignore_lookup_error=False)


def test_blockwise_search_finds_the_best_of_the_rows_that_it_is_given(monkeypatch):
    monkeypatch.setattr(blocks, "ROWS_AT_ONCE", 7)
    random = np.random.default_rng(0)
    table, queries = (random.normal(size=(count, 4)).astype("f4") for count in (50, 3))
    rows = random.permutation(50)[:30]
    for each in (tf.constant(table), tf.Variable(table)):
        _, positions = BlockwiseIndex(each, rows).search(queries, 10)
        np.testing.assert_array_equal(positions, np.argsort(-queries @ table[rows].T)[:, :10])
